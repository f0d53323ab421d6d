"""Questions about some of the parameters: is a value of theirs accepted, with any value of the others?

A slice is the thetas at which those parameters are held. ``fit.test`` searches one, and ``fit.region`` a grid of them.
"""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from optmi import progress
from optmi.inequalities.ends import COOLING, PLAUSIBLE, ROUGH, SCATTER, SWITCHES
from optmi.inequalities.held import HeldTest, Selection
from optmi.inequalities.method import Method
from optmi.inequalities.methods.procedure import Procedure
from optmi.inequalities.searches import Searches
from optmi.inequalities.space import Lines
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.resampling.draws import generator
from optmi.results.projection import Projection
from optmi.results.region import Region
from optmi.search.minimise import Archive, Effort, Goal, Objective, Search, minimise
from optmi.search.trust_region import COARSE, Local
from optmi.solvers.log import SolveLog

MARGIN = "margin"
RENEWALS = 4  # of the test, after a descent that held it
CELLS = 24  # across the set, along each axis of a region's grid
MOST_CELLS = 4 * CELLS**2  # past this the grid is made coarser

Look = Callable[[Array, Array], Array | None]
"""From the held values and a theta to start near, an accepted theta that has them, or None."""


class Slice(Objective):
    """A test's statistic less its critical value, in standard errors, where the ``held`` parameters have a value."""

    agreement = 0.02
    enough = -np.inf  # a value at which a descent may stop

    def __init__(
        self, method: Method, searches: Searches, held: Sequence[str], value: Array, starts: Array
    ) -> None:
        self.method, self.space, self.label = method, searches.space, method.label
        # A range of one digit holds a parameter, and leaves it among the coordinates.
        ranges = {name: (each, np.nextafter(each, np.inf)) for name, each in zip(held, value.tolist())}
        box, region = self.space.box, searches.set_estimate.region
        self.frame = replace(self.space.frame, box=replace(box, ranges=Named({**box.ranges, **ranges})))
        self.region, self.extent, self.seed = (
            replace(region, frame=self.frame),
            region.extent,
            self.space.seed,
        )
        self.starts = self.frame.clip(starts)

    def value(self, goal: Goal, point: Array) -> float:
        here = self._hold(point, SolveLog())
        if here is None or not self.method.has_verdict(here.at):
            return np.inf
        return (
            here.violation
            or max(here.verdict[0], 0.0) ** (1 / self.method.statistic.power) - here.critical_value
        )

    def violation(self, point: Array, log: SolveLog) -> float:
        return self.space.root_n * self.space.shortfall(point)

    def scale(self, goal: Goal, archive: Archive) -> float:
        return 1.0

    def start(self, goal: Goal, number: int, random: np.random.Generator) -> Array:
        step = SCATTER * self.extent * random.standard_normal(len(self.extent)) * (number >= len(self.starts))
        return self.frame.move(self.starts[number % len(self.starts)], step)

    def descend(self, search: Search, start: Array) -> bool:
        """As for an end: cool the selection of moments, and then keep one."""
        search.score(start)
        if (here := self._hold(start, search.log)) is None:
            return False
        kept = here.selected
        for temperature in COOLING if here.guide.selects else ():
            here = self._step(search, here, partial(here.softened, temperature=temperature), ROUGH)
            if search.value <= self.enough:
                return True
            kept = here.room >= -temperature
        self._settle(search, here, kept)
        return self.space.sample.smooth or search.number > 0

    def neighbours(self, search: Search, start: Array) -> bool:
        """Keep the selection at the best point. Then take in or let go each moment that is near its threshold."""
        here = self._hold(start, search.log)
        assert here
        self._settle(search, here, here.selected)
        close = np.flatnonzero((here.room > -PLAUSIBLE) & (here.room < ROUGH) & here.guide.selects)
        for moment in close[np.argsort(-here.room[close], kind="stable")[:SWITCHES]]:
            self._settle(search, here, here.selected ^ (np.arange(len(here.room)) == moment))
        return self.space.sample.smooth

    def _settle(self, search: Search, here: HeldTest, kept: Selection) -> None:
        for _ in range(RENEWALS):
            before = search.value
            here = self._step(
                search, here, partial(here.keeping, kept=kept, value=here.value_of(kept)), COARSE
            )
            at_rest = search.value > before - self.agreement / 10 and (here.selected == kept).all()
            if at_rest or search.value <= self.enough:
                break
            kept = here.selected

    def _step(
        self,
        search: Search,
        here: HeldTest,
        rows: Callable[[Lines], tuple[Array, Array | None]],
        tolerance: float,
    ) -> HeldTest:
        """One descent with the test held, and the test where it ends. The rows that bound an end are here the terms."""
        if (lines := self.space.lines(here.at.point)) is None:
            return here
        terms = len(here.keeping(lines, np.zeros(len(here.room), dtype=bool), 0.0)[0]) - len(lines.limits)

        def model(point: Array) -> Local | None:
            lines = self.space.lines(point)
            return lines and Local(point, *np.split(rows(lines)[0], [terms]))

        point = self.region.descend(model, here.at.point, tolerance, search.log, memory=search.memory).point
        search.score(point := self.frame.box.clip(point))
        return self._hold(point, search.log) or here

    def _hold(self, point: Array, log: SolveLog) -> HeldTest | None:
        at = self.space.sample.look(point)
        return None if at is None or at.impossible else HeldTest(self.method, self.space, at, log, False)


def most_favourable(
    procedure: Procedure, held: Sequence[str], value: Array, ends: Projection, log: SolveLog
) -> list[Array]:
    """For each part of a test, the theta of a slice that is farthest from being rejected.

    The searches start from the best fit and from the witnesses of the intervals' ``ends``, so they find what those did.
    """
    searches, found = procedure.searches, list[Array]()
    starts = np.vstack([searches.minima[:1], _witnesses(searches.space.box, ends)])
    for at, part in enumerate(procedure.shared.parts):
        archive = Archive(Slice(part, searches, held, value, starts), [MARGIN])
        workers = searches.options.workers.within(procedure.outline, at, held, value)
        minimise(archive, Effort((len(starts) + 1) * searches.options.effort, 2), workers)
        log.absorb(archive.log)
        found += archive.best.values()
    return found


def look(procedure: Procedure, held: Sequence[str], value: Array, start: Array) -> Array | None:
    """A ``Look`` by one search."""
    for part in procedure.shared.parts:
        own = Slice(part, procedure.searches, held, value, start[None])
        own.enough = 0.0
        search = Search(own, MARGIN, 1.0, 1, generator(own.seed, MARGIN))
        search.score(own.starts[0])
        if search.value > 0:
            own.descend(search, own.starts[0])
        if search.value <= 0:
            return search.best
    return None


def shadow(look: Look, box: Box, ends: Projection, project: Callable[..., Projection], shown: bool) -> Region:
    """The points of a grid that lie in or beside a set's shadow on the two parameters whose ``ends`` are known.

    The grid leans as the set does, so that a thin one is as many cells across. It spreads from the witnesses, and each
    cell is searched from an accepted neighbour's theta.
    """
    names = first, second = tuple(ends.conf_int().index)
    if ends.empty:
        return Region(ends.label, names, np.zeros((0, 2)), np.zeros(0, dtype=bool))
    places = [box.free.index(name) for name in names]
    origin, far = _witnesses(box, ends)[:2, places]
    slope = (far[1] - origin[1]) / (far[0] - origin[0] or np.inf)
    across = project(targets={"across": lambda theta: theta[second] - slope * theta[first]})
    axes = np.array([far - origin, [0, np.nan_to_num(np.ptp(across.conf_int().to_numpy()))]])
    starts = np.vstack([_witnesses(box, ends), _witnesses(box, across)])
    for step in (axes * 2**coarser / CELLS for coarser in itertools.count()):
        cells = np.linalg.lstsq(step.T, (starts[:, places] - origin).T)[0].T.round().astype(int)
        waiting = deque(itertools.chain(*map(_around, cells, starts)))
        found = {tuple(point): True for point in starts[:, places]}
        with progress.bar(CELLS**2, "Region", shown) as advance:
            while waiting and len(found) <= MOST_CELLS:
                cell, start = waiting.popleft()
                value = origin + cell @ step
                within = (np.clip(value, box.lower[places], box.upper[places]) == value).all()
                if within and tuple(value) not in found:
                    point = look(value, start)
                    found[tuple(value)] = point is not None
                    waiting += () if point is None else _around(cell, point)
                    advance()
        if not waiting:
            break
    return Region(ends.label, names, np.array(list(found)), np.array(list(found.values())))


def _witnesses(box: Box, ends: Projection) -> Array:
    return np.reshape(
        [box.point(each) for pair in ends.witnesses.values() for each in pair], (-1, len(box.free))
    )


def _around(cell: Sequence[int], start: Array) -> list[tuple[tuple[int, int], Array]]:
    return [((cell[0] + across, cell[1] + up), start) for across in (0, -1, 1) for up in (0, -1, 1)]

"""The ends of one test's confidence set, (4.27) of Andrews and Kwon (2022), as an objective for the search.

A search cools the selection of moments in stages. It then keeps one selection, and renews the critical value until the
exact test accepts. Which moments are selected is a discrete choice, so a set has many local ends.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from optmi.formulations.aids.every_end import PRICE, elastic_node
from optmi.formulations.projection import TestModel
from optmi.inequalities.held import Forced, HeldTest, Selection
from optmi.inequalities.index import Outline
from optmi.inequalities.method import Method
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.scalars import Scalars
from optmi.inequalities.space import Lines, Program, Space
from optmi.inputs.checks import Array
from optmi.search import sampling
from optmi.search.ends import Aims, Ends, Side
from optmi.search.frame import FAR
from optmi.search.minimise import Search
from optmi.search.trust_region import COARSE, FINE, Descent, Local
from optmi.solvers.log import SolveLog

COOLING = 0.6, 0.2  # temperatures, in standard errors
SCATTER = 0.3  # of the extent: how far a start lies from a minimum of the index
RENEWALS = 8
ROUGH = 10 * COARSE  # the tolerance while cooling
BEHIND = 0.03  # of the width: a switch that ends this far behind the best is not worth an exact test
NOISIEST = 1 / 3  # the chance that a detour takes the noisiest moment, or failing that the next
SWITCHES = 24  # moments that are let go or taken in
ELSEWHERE = 2  # far parts of the set from which an end is tried
PLAUSIBLE = 4.0  # standard errors: how much worse than its minimum a start may fit


class ConfidenceSet(Ends):
    """``outline`` is that of the set estimate.

    Attributes:
        minima: Those of the index, around which the set lies. The first is the best.
        homes: Those of them that the test accepts, once that is known.
        resumed: Whether the neighbours were tried already, under a test that was nearly this one.
    """

    def __init__(self, method: Method, space: Space, outline: Outline, aims: Aims, minima: Array) -> None:
        self.method, self.space, self.region, self._outline = method, space, outline.region, outline.points
        super().__init__(method.label, space.frame, self.region.extent, space.seed, aims, 1 / space.root_n)
        self.minima, self.homes, self.resumed = minima, minima, False
        self.trials = space.affordable(self.trials, space.sample.work)
        self._drifts = not space.costly(space.sample.work * len(space.origin))
        self.targets = Scalars.of_targets(aims.extra, space.box)
        names, split = space.sample.names[: len(method.columns)], len(method.columns) - method.equalities
        kinds = list(names[:split]), list(names[split:])
        self.test = TestModel(method.statistic.rows, *kinds, method.offset, method.relative)
        self.node = partial(elastic_node, space, self.targets.declare, self.test)
        self._program = Program("projection", self.node, space, method.setting.solvers)

    def violation(self, point: Array, log: SolveLog) -> float:
        held = self.hold(point, log)
        if held is None or self.space.shortfall(point):
            return np.inf
        return 0.0 if self.method.holds(held.at) and self.method.has_verdict(held.at) else held.violation

    def allows(self, point: Array, log: SolveLog) -> bool:
        at = None if self.space.shortfall(point) else self.space.sample.look(point)
        return at is not None and self.method.accepts(at, log)

    def promise(self, points: Array) -> Array:
        """The length of the violations, in standard errors."""
        t = self.space.root_n * self.space.sample.means(points) + self.method.offset
        return np.nan_to_num(np.linalg.norm(np.minimum(t, 0.0), axis=1), nan=np.inf)

    def hold(self, point: Array, log: SolveLog, drifts: bool = True) -> HeldTest | None:
        at = self.space.sample.look(point)
        return None if at is None or at.impossible else HeldTest(self.method, self.space, at, log, drifts)

    def start(self, side: Side, number: int, random: np.random.Generator) -> Array:
        """Near the best minimum, or in every other search near one of the accepted ones that lie farthest out."""
        ranked = sorted(self.homes, key=partial(self.value, side))
        centre = ranked[number // 4 % len(ranked)] if number % 2 else self.homes[0]
        step = SCATTER * self.extent * random.standard_normal(len(centre))
        trials = self.frame.move(centre, 0.5 ** np.arange(RENEWALS)[:, None] * step)
        plausible = self.space.allowed(trials[self.promise(trials) < self.promise(centre[None]) + PLAUSIBLE])
        return plausible[0] if len(plausible) else centre

    def descend(self, search: Search, start: Array) -> bool:
        here = self.hold(start, search.log, False)
        if here is None:
            return False
        kept, forced = here.selected, self._detour(search, here) if here.guide.selects else ()
        for temperature in COOLING if here.guide.selects else ():
            search.score(here.at.point, here.violation)
            limits = partial(here.softened, temperature=temperature, forced=forced)
            found = self._descend(search, limits, here.at.point, ROUGH)
            if not forced or found.violation < ROUGH:
                here = self.hold(found.point, search.log, self._drifts) or here
            kept, forced = here.room >= -temperature, ()
        finished = self._settle(search, here, kept, COARSE)
        self._near_miss(search)
        return finished or (self.space.sample.smooth and search.best is not None)

    def neighbours(self, search: Search, start: Array) -> bool:
        """Switch moments into and out of the selection, try other parts of the set, and look beyond the end."""
        here = self.hold(start, search.log, self._drifts)
        if here and search.best is None:
            self._settle(search, here, here.selected, COARSE)
        if here is None or search.best is None:
            return False
        for point in () if self.resumed or search.number else self._elsewhere(search):
            if there := self.hold(point, search.log, False):
                self._try(search, there, ())
        if not self.resumed:
            here = self._switch(search, self._at_best(search, here))
        here = self._at_best(search, here if here.drifts else replace(here, drifts=True))
        # A quantile that moves with theta is too ragged for many digits, except along a line.
        ragged = self.method.simulated and (self.method.relative or not self.space.sample.additive)
        finished = self._settle(
            search, here, here.selected, COARSE / 5 if ragged and len(start) > 1 else FINE
        )
        self._near_miss(search)
        if not self.resumed:
            self.look_beyond(search, self.space.affordable(16, self.space.sample.work * 100))
        # Where t is vast, steps that keep within a few standard errors of the set's edge are too short.
        return finished and here.critical_value < FAR

    def _switch(self, search: Search, here: HeldTest) -> HeldTest:
        """Let go of each moment that is only just selected, and take in each that is not, the nearest first.

        The selection is soft meanwhile, so that other moments can come and go with it.
        """
        untried = np.full(len(here.room), here.guide.selects) & ~here.at.constant
        for _ in range(SWITCHES if self.space.sample.smooth else SWITCHES // 4):
            if not (open_ := untried & (here.room < ROUGH)).any():
                break
            moment = int(np.where(open_, here.room, -np.inf).argmax())
            taken, untried[moment] = not here.selected[moment], False
            there = self._try(search, here, [(moment, "selected" if taken else "dropped")])
            if taken:  # those that came with it would lead to the same place
                untried &= here.selected | ~there.selected
            here = self._at_best(search, here)
        return here

    def _elsewhere(self, search: Search) -> list[Array]:
        """The minima that lie beyond the best point, and the parts of the set that lie farthest from it.

        Only a goal's first search goes there, since any other would share these points.
        """
        value, known = partial(self.value, search.goal), np.array([search.best, *self._outline])
        plausible = self.minima[self.promise(self.minima) < self.promise(known[:1]) + PLAUSIBLE]
        beyond = [each for each in sorted(plausible, key=value)[:RENEWALS] if value(each) < search.value]
        far = sampling.far_apart(self.frame.local(known) / self.extent, 1 + ELSEWHERE)[1:]
        return [*beyond, *known[far]]

    def _try(self, search: Search, here: HeldTest, forced: Forced) -> HeldTest:
        """One soft descent, which is settled if it comes near the best. Return the test where it ends, if so."""
        far = any(here.room[moment] < -PLAUSIBLE for moment, _ in forced)  # it then draws its like in with it
        worthwhile, temperature = search.value + BEHIND * search.scale, COOLING[0 if far else -1]
        limits = partial(here.softened, temperature=temperature, forced=forced)
        if not here.guide.selects:
            limits = partial(here.keeping, kept=here.selected, value=here.critical_value)
        found = self._descend(search, limits, here.at.point, ROUGH, worthwhile)
        if found.violation < ROUGH and self.value(search.goal, found.point) < worthwhile:
            here = self.hold(found.point, search.log, self._drifts) or here
            self._settle(search, here, here.room >= -temperature, COARSE, search.value)
        return here

    def _near_miss(self, search: Search) -> None:
        """Go back toward the centre from the point beyond the end that the test came nearest to accepting."""
        beyond = search.value - self.agreement * search.scale / 4
        misses = [each for each in search.scored if self.value(search.goal, each[0]) < beyond]
        point, violation = min(misses, key=lambda each: each[1], default=(None, np.inf))
        if point is not None and violation < COOLING[-1] / 2:
            sampling.bisect(search.allows, point + violation * (self.homes[0] - point), point, RENEWALS // 2)

    def _at_best(self, search: Search, here: HeldTest) -> HeldTest:
        assert search.best is not None
        if here.at.point is search.best:
            return here
        return self.hold(search.best, search.log, here.drifts) or here

    def _descend(
        self,
        search: Search,
        limits: Callable[[Lines], tuple[Array, Array | None]],
        start: Array,
        tolerance: float,
        ceiling: float = np.inf,
    ) -> Descent:
        model = partial(self.model, search.goal, limits)
        return self.region.descend(
            model, start, tolerance, search.log, self.scaled(search.goal, ceiling), search.memory
        )

    def model(
        self, side: Side, limits: Callable[[Lines], tuple[Array, Array | None]], point: Array
    ) -> Local | None:
        lines, row = self.space.lines(point), self.row(side, point)
        return Local(point, row[None], *limits(lines)) if lines and np.isfinite(row[0]) else None

    def _detour(self, search: Search, here: HeldTest) -> Forced:
        """What no small step leads to. Every other search selects a slack moment at first.

        Under SPUR1 each makes a noisy moment the worst, which selects many more.
        """
        if not self.method.relative:
            slack = search.random.permutation(np.flatnonzero(~here.selected))
            return [(moment, "selected") for moment in slack[: search.number % 2]]
        noise = np.quantile(here.at.resampled_t, self.method.alpha / 5, axis=1) - here.at.t
        rank = (search.random.geometric(NOISIEST) - 1) % len(noise)
        return [(np.argsort(noise, kind="stable")[rank], "worst")]

    def _settle(
        self, search: Search, here: HeldTest, kept: Selection, tolerance: float, ceiling: float = np.inf
    ) -> bool:
        """Descend with some moments kept selected, and renew the test where that ends, until it accepts there.

        Return whether that came to rest. It gives up on a descent that does not get below ``ceiling``.
        """
        side, margin, share, last, outside = search.goal, 0.0, 1.0, 0 * here.at.point, None
        inside = None if search.score(here.at.point, here.violation) else here.at.point
        start = self._program.improved(here.at.point, partial(self._params, side, here), search.log)
        for _ in range(RENEWALS):
            limits = partial(_inside, margin, partial(here.keeping, kept=kept, value=here.value_of(kept)))
            found = self._descend(search, limits, start, tolerance, ceiling)
            if self.value(side, found.point) >= ceiling:
                return True
            move = self.frame.inverse @ (found.point - here.at.point) / self.extent
            # A move that turns back has overshot.
            share, last = share / 2 if move @ last < 0 else min(2 * share, 1.0), move
            start = found.point if share == 1 else here.at.point + share * (found.point - here.at.point)
            there = self.hold(start, search.log, here.drifts)
            if there is None:
                outside = start
                break
            before = self.scaled(side, self.value(side, here.at.point))
            gain = abs(before - found.value) / (1 + abs(found.value))
            kept = there.selected | (kept if found.violation < COARSE else False)
            missed = there.missed(kept)
            if not search.score(start, there.violation):
                inside, outside, margin = start, None, margin / RENEWALS
                if -missed < 3 * tolerance or (gain < tolerance and margin < tolerance):
                    return self.space.at_rest(found)
            elif found.violation >= COARSE and ceiling < np.inf:
                break
            else:
                outside, margin = start, max(2 * margin, min(missed / 3, 30 * COARSE), tolerance / 10)
            here = there
        inside = self.minima[0] if inside is None and outside is not None and ceiling == np.inf else inside
        if inside is not None and outside is not None:
            sampling.bisect(search.allows, inside, outside, RENEWALS)
        return False

    def _params(self, side: Side, here: HeldTest, at: Snapshot) -> tuple[dict[str, Any], dict[str, Any]]:
        """Of the paper's program with the selection and the critical value here, for any end."""
        params, start = here.params(here.verdict[1])
        weight = (np.arange(len(self.targets.names)) == side.aim) * side.sign / self.units[side.aim]
        params |= self.targets.params(self.frame, at.point, self.space.step)
        return params | {"weight": weight, "base": self.targets(at.point), "price": PRICE}, start


def _inside(
    margin: float, limits: Callable[[Lines], tuple[Array, Array | None]], lines: Lines
) -> tuple[Array, Array | None]:
    """The same limits, with a margin on those that come from the test."""
    rows, curvature = limits(lines)
    rows[: len(rows) - len(lines.limits), 0] += margin
    return rows, curvature

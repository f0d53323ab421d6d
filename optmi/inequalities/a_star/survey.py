"""Points of an A* problem's search set, scored by the definition for every branch and draw at once."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from optmi.inequalities.a_star.definitions import Definition
from optmi.inequalities.a_star.draw import GAIN, Attained, DrawSearch, Task
from optmi.inequalities.space import Space
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import generator
from optmi.search import sampling
from optmi.search.trust_region import TrustRegion
from optmi.solvers.log import SolveLog

POINTS = 200  # spread through the set. As many are bred for each parameter
ROUNDS = 8  # of the walk that finds the former, and of breeding
PRICE = 2.0  # of each standard error by which a start misses its branch
NEARLY = 0.5  # standard errors: a point this near to allowing a branch shows where its floor may go
DIP = 0.5  # of a floor's range over the points: how far below them it may go
ZONES = 4  # of the set. A branch has several local minima, so it gets a start in each
PILOTS = 40  # draws that measure the ``gain``, and whose optima join the points


@dataclass(eq=False)
class Survey:
    """What the search of each draw starts from. A *start* is the best point for one branch in one zone.

    Attributes:
        extent: The size of the set, along each axis.
        centres: Of the zones.
        values: (draws,), the least value at any of the ``points``.
        winners: (2, draws), the branch and the point that attain it.
        starts: (zones, branches, draws), each start's point.
        merits: Its value there, with a price on any rule that it breaks.
        gain: The most that a start of a pilot draw gained, if that lowered the draw.
    """

    definition: Definition
    extent: Array
    centres: Array
    points: list[Array] = field(default_factory=list)
    gain: float = np.inf
    log: SolveLog = field(default_factory=SolveLog)

    def __post_init__(self) -> None:
        sample = self.definition.space.sample
        shape = self.definition.branches, sample.units.draws
        self.values, self.winners = np.full(shape[1], np.inf), np.zeros((2, shape[1]), dtype=np.intp)
        self.merits = np.full((len(self.centres), *shape), np.inf)
        self.starts = np.zeros(self.merits.shape, dtype=np.intp)
        self._lowest, self._highest = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.misses: list[Array] = []  # for each point, by how much it misses each branch

    @property
    def floors(self) -> Array:
        """(starts, draws): about what a search from each cannot go below. inf for a branch that no point allows.

        That is the higher of its own term's floor, and its merit less the ``gain``.
        """
        own = self._lowest - DIP * np.maximum(self._highest - self._lowest, 0.0)
        return np.maximum(own, self.merits - self.gain).reshape(-1, len(self.values))

    def attained(self, draw: int) -> Attained:
        return Attained(
            float(self.values[draw]), int(self.winners[0, draw]), self.points[self.winners[1, draw]]
        )

    def start(self, branch: int, draw: int) -> Array:
        return self.points[self.starts[self.merits[:, branch, draw].argmin(), branch, draw]]

    def task(self, number: int, draw: int, best: Attained) -> Task:
        """From one of a draw's starts, numbered as in ``floors``."""
        zone, branch = divmod(number, self.definition.branches)
        return Task(draw, branch, self.points[self.starts[zone, branch, draw]], best)

    def add(self, points: Iterable[Array]) -> None:
        definition, space = self.definition, self.definition.space
        for point in points:
            at = None if space.shortfall(point) else space.sample.look(point)
            if at is None or at.impossible or -at.t.min() > definition.least + definition.tau + NEARLY:
                continue
            levels, nu = (
                definition.levels(definition.process(at), at.t[:, None]),
                at.resampled_t - at.t[:, None],
            )
            missed, objectives = definition.violations(levels), definition.objectives(levels, nu)
            if (allowed := np.flatnonzero(missed == 0)).size:
                better = np.flatnonzero(objectives[allowed].min(axis=0) < self.values)
                branches = allowed[objectives[:, better][allowed].argmin(axis=0)]
                self.values[better], self.winners[0, better] = objectives[branches, better], branches
                self.winners[1, better] = len(self.points)
            objectives += PRICE * missed[:, None]
            zone = np.linalg.norm(space.frame.distance(self.centres, point) / self.extent, axis=1).argmin()
            np.putmask(self.starts[zone], objectives < self.merits[zone], len(self.points))
            np.minimum(self.merits[zone], objectives, out=self.merits[zone])
            near = missed < min(NEARLY, definition.tau)
            floor = definition.floor(levels, nu)[near]
            self._lowest[near] = np.minimum(self._lowest[near], floor)
            self._highest[near] = np.maximum(self._highest[near], floor)
            self.points.append(point)
            self.misses.append(missed)


def survey(search: DrawSearch, effort: int) -> Survey:
    """Score the definition's anchors, points spread through the set, each branch's typical optimum, points bred from
    the best so far, and the optima of some pilot draws."""
    definition, space, region = search.definition, search.space, search.region
    anchors, d, draws = definition.anchors, len(region.extent), space.sample.units.draws
    zones = ZONES * effort
    found = Survey(definition, region.extent, anchors[_far_apart(anchors, space, region, zones + 1)[-zones:]])
    found.add(anchors)
    if not d:
        return found
    work = space.sample.work + (0 if space.costly(definition.work) else definition.work)
    random, count = generator(space.seed, "survey"), space.affordable(POINTS * effort, work)
    found.add(spread(space, region, -definition.least - definition.tau, anchors, count, random))
    for branch in range(definition.branches):
        nearest = found.points[int(np.argmin([each[branch] for each in found.misses]))]
        found.add([search.typical_optimum(branch, nearest, found.log)])

    def breed(rounds: int) -> None:
        for _ in range(rounds):
            best = np.array(found.points)[found.winners[1]]
            parents = best[random.integers(len(best), size=count * min(d, 3) // ROUNDS)]
            found.add(sampling.mutations(space.frame, parents, best, region.extent, random))

    breed(ROUNDS)
    _pilot(found, search, list(range(min(PILOTS, draws))))
    if found.gain == np.inf or not space.sample.smooth:  # where steps fail, nothing else lowers a draw
        breed(2 * ROUNDS)
    return found


def _pilot(found: Survey, search: DrawSearch, draws: list[int]) -> None:
    """Search some draws from their best starts. If none of that finishes, the gain is unknown."""
    merits, gains, ends = found.merits.reshape(-1, len(found.values)), [0.0], []
    for draw in draws:
        best = found.attained(draw)
        for number in np.argsort(merits[:, draw], kind="stable")[:ZONES].tolist():
            ((end, log),) = search([found.task(number, draw, best)])
            found.log.absorb(log)
            if end.value < best.value - GAIN:
                gains.append(merits[number, draw] - end.value)
            best = end
        ends.append(best)
    found.gain = np.inf if all(end.unfinished for end in ends) else max(gains)
    found.add([end.point for draw, end in zip(draws, ends) if end.value < found.values[draw]])


def _far_apart(points: Array, space: Space, region: TrustRegion, count: int) -> Rows:
    return sampling.far_apart(np.arcsinh(space.frame.local(points) / region.extent), count)


def spread(
    space: Space, region: TrustRegion, least_t: float, points: Array, count: int, random: np.random.Generator
) -> Array:
    """Walk from some points through the set where no t is below a level, and keep new points that lie far apart."""
    known = len(points)
    for _ in range(ROUNDS):
        parents, others = points[random.integers(len(points), size=(2, count))]
        mixed = parents + random.random((count, 1)) * (others - parents)
        trials = space.allowed(sampling.mutations(space.frame, mixed, points, region.extent, random))
        inside = space.root_n * space.sample.means(trials).min(axis=1) >= least_t
        points = np.concatenate([points, trials[inside]])
        if len(points) > known + 3 * count:
            break
    chosen = _far_apart(points, space, region, count)
    return points[chosen[chosen >= known]]

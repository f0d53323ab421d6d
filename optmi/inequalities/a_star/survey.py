"""Points of an A* problem's search set, scored by the definition for every branch and draw at once."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from optmi.inequalities.a_star.definitions import Definition
from optmi.inequalities.a_star.draw import Attained, DrawSearch, Task
from optmi.inequalities.space import Space
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.search import sampling
from optmi.search.trust_region import TrustRegion
from optmi.solvers.log import SolveLog

POINTS = 200  # spread through the set. Unless the moments are additive, as many are bred for each parameter
ROUNDS = 8  # of the walk that finds the former, and of breeding
PRICE = 2.0  # of each standard error by which a start misses its branch
NEARLY = 0.5  # standard errors: a point this near to allowing a branch shows where its floor may go
DIP = 0.5  # of a floor's range over the points: how far below them it may go
PILOTS = 32  # draws whose optima join the points, and as many again that measure the ``gain``


@dataclass(eq=False)
class Survey:
    """What the search of each draw starts from.

    Attributes:
        values: (draws,), the least value at any of the ``points``.
        winners: (2, draws), the branch and the point that attain it.
        starts: (branches, draws), the point from which to search each branch.
        gain: The most that the search of a pilot draw gained on the points.
    """

    definition: Definition
    points: list[Array] = field(default_factory=list)
    gain: float = np.inf
    log: SolveLog = field(default_factory=SolveLog)

    def __post_init__(self) -> None:
        sample = self.definition.space.sample
        shape = self.definition.branches, sample.units.draws
        self.values, self.winners = np.full(shape[1], np.inf), np.zeros((2, shape[1]), dtype=np.intp)
        self.starts, self._merits = np.zeros(shape, dtype=np.intp), np.full(shape, np.inf)
        self._lowest, self._highest = np.full(shape, np.inf), np.full(shape, -np.inf)
        self.misses: list[Array] = []  # for each point, by how much it misses each branch

    @property
    def floors(self) -> Array:
        """(branches, draws): about what a search of each cannot go below. inf for a branch that no point allows.

        That is the higher of its own term's floor, and its start's value less the ``gain``.
        """
        own = self._lowest - DIP * np.maximum(self._highest - self._lowest, 0.0)
        return np.maximum(own, self._merits - self.gain)

    def attained(self, draw: int) -> Attained:
        return Attained(
            float(self.values[draw]), int(self.winners[0, draw]), self.points[self.winners[1, draw]]
        )

    def start(self, branch: int, draw: int) -> Array:
        return self.points[self.starts[branch, draw]]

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
            np.putmask(self.starts, objectives < self._merits, len(self.points))
            np.minimum(self._merits, objectives, out=self._merits)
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
    found, d, draws = Survey(definition), len(region.extent), space.sample.units.draws
    found.add(definition.anchors)
    if not d:
        return found
    work = space.sample.work + (0 if space.costly(definition.work) else definition.work)
    random, count = generator(space.seed, "survey"), space.affordable(POINTS * effort, work)
    found.add(spread(space, region, -definition.least - definition.tau, definition.anchors, count, random))
    for branch in range(definition.branches):
        nearest = found.points[int(np.argmin([each[branch] for each in found.misses]))]
        found.add([search.typical_optimum(branch, nearest, found.log)])
    for _ in range(0 if space.sample.additive and space.sample.smooth else ROUNDS):
        best = np.array(found.points)[found.winners[1]]
        parents = best[random.integers(len(best), size=count * min(d, 3) // ROUNDS)]
        found.add(sampling.mutations(space.frame, parents, best, region.extent, random))
    for pilots in np.array_split(np.arange(min(2 * PILOTS, draws)), 2):
        tasks = [
            Task(b, found.winners[0, b], found.points[found.winners[1, b]][None], found.attained(b))
            for b in pilots
        ]
        ends, logs = zip(*search(tasks))
        found.gain = max(task.best.value - end.value for task, end in zip(tasks, ends))
        found.log = sum(logs, found.log)
        found.add(end.point for task, end in zip(tasks, ends) if end.value < task.best.value)
    return found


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
    chosen = sampling.far_apart(np.arcsinh(space.frame.local(points) / region.extent), count)
    return points[chosen[chosen >= known]]

"""The ends of one test's confidence set: rounds of searches that borrow each other's witnesses."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from optmi.inequalities.methods.base import Method
from optmi.inequalities.search.climb import Climber, Outcome, Task, Witness
from optmi.inequalities.search.descent import Solve
from optmi.inequalities.search.evolve import Evolution, evolve
from optmi.inequalities.search.index import NEAR
from optmi.inequalities.search.restarts import Restarts, restart
from optmi.inequalities.search.scalars import Scalars
from optmi.inequalities.search.scan import Scan
from optmi.inequalities.search.space import Space, apart
from optmi.inputs.checks import Array
from optmi.resampling.parallel import Workers
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog

COOLING = (1.0, 0.4, 0.15)
RESTARTS = 5  # for each end in each round
ROUNDS_FOR_SPUR1, MOST_ROUNDS = 2, 6
PROGRESS = 0.003  # of the width: an end that gains more in a round gets another
AGREEMENT = 0.02  # of the width: a second search that comes this close confirms an end

EndKey = tuple[int, int]  # a target's number, and -1 for its lower end or 1 for its upper


class ConfidenceSet:
    """``targets`` begins with the free parameters, whose ends show the set's size and give the other ends starts."""

    def __init__(
        self, method: Method, space: Space, targets: Scalars, solvers: SolverChoice, workers: Workers
    ) -> None:
        self.climber, self.log = Climber(method, space, targets, solvers), SolveLog()
        self._space, self._workers, self._d = space, workers, len(space.box.free)
        self.scan = Scan(self.climber, workers, self.log)
        self.found: list[Witness] = []
        self._reached: dict[EndKey, list[float]] = {}
        self._solves: dict[EndKey, list[Solve]] = {}
        self._anchors: list[Array] = []  # accepted points that may lie in separate parts of the set
        self._failed: set[EndKey] = set()
        self._numbers = iter(range(1 << 30))
        self._job, self._sent = partial(_search, self.climber), False
        self._convex = space.affine and targets.affine and not self.climber.selects

    def outline(self, seeds: Array, wanted: Sequence[int] = ()) -> "ConfidenceSet":
        """Find a first point, from ``seeds`` in order of promise, and search once toward every end."""
        box = self._space.box
        accepted = self.scan.test(seeds)
        if self._d and not self._convex:
            if self._d <= 2:
                self.scan.grid(box.lower, box.upper)
            else:
                self.scan.test(box.spread(256))
        self._take_scan(0)
        self._anchors = apart(seeds[accepted], self._space.unit)
        # The test may accept points near a local minimum of the index that it rejects.
        rejected = apart(seeds[~accepted], self._space.step) if self._d else []
        least = -NEAR - self.climber.method.offset
        near = [] if self._convex else [p for p in rejected if self._space.sample.at(p).t.min() > least]
        rejected = (near if self.found or len(near) > 6 else rejected[:6])[: None if self._d <= 2 else 6]
        coolings = ((), COOLING) if self.climber.selects else ((),)
        self._run([Task(0, 0, start, self._extent(), 1.0, each) for start in rejected for each in coolings])
        if self.found and self._d:
            ends = self._open({*range(self._d), *wanted})
            self._run([self._task(end, self.best(end).point, ()) for end in ends])
        return self

    def deepen(self, wanted: Sequence[int], rival: "ConfidenceSet | None" = None) -> "ConfidenceSet":
        """Search until no end moves. An end far inside the ``rival`` set, which it will be joined with, is left."""
        if not self.found or not self._d:
            return self
        if self._d <= 2 and not self._convex:
            seen = len(self.scan.points)
            self.map_out()
            self._take_scan(seen)
        ends = [
            end for end in self._open(wanted) if not (rival and rival.found) or self._contends(end, rival)
        ]
        active = ends if self._d > 1 and not self._convex else []
        least = ROUNDS_FOR_SPUR1 if self.climber.method.relative else 1
        ragged = not self._space.sample.exact and self._d > 1
        for number in range(MOST_ROUNDS):
            before = {end: self._value(end) for end in ends}
            self._run([self._restarts(end, number) for end in active])
            self._run([self._evolution(end) for end in self._open(wanted) if ragged and end in active])
            moved = [end for end in ends if self._value(end) > before[end] + PROGRESS * self._width(end[0])]
            unsure = [end for end in active if number + 1 < least or not self.confirmed(end)]
            active = [end for end in self._open(wanted) if end in moved or end in unsure]
        self._run(
            [
                self._task(end, self.best(end).point, (), polish=True)
                for end in ends
                if end in self._open(wanted)
            ]
        )
        return self

    def map_out(self) -> None:
        """Add the witnesses to the scan, and scan finely around them if that is not yet done."""
        if self.found:
            self.scan.add(np.array([each.point for each in self.found]), np.ones(len(self.found), dtype=bool))
            self.scan.refine()

    def best(self, end: EndKey) -> Witness:
        return max(self.found, key=lambda witness: end[1] * witness.values[end[0]])

    def confirmed(self, end: EndKey) -> bool:
        """Whether two searches, or a scan, reached the end, and no solve toward it failed for good."""
        if end in self._failed:
            return False
        if self._d <= 1 or self._convex or self._on_box(end):
            return True
        enough = self._value(end) - AGREEMENT * self._width(end[0])
        return sum(value >= enough for value in self._reached.get(end, ())) > 1

    def solve_of(self, end: EndKey) -> Solve | None:
        """The solve toward an end that came closest to it, making one from its witness if that comes closer."""
        best = self.best(end)
        solves = [*self._solves.get(end, ()), self.climber(self._task(end, best.point, ())).last]
        misses = [
            abs(self.climber.targets(each.point)[end[0]] - best.values[end[0]]) if each else np.inf
            for each in solves
        ]
        return solves[int(np.argmin(misses))]

    def _restarts(self, end: EndKey, number: int) -> Restarts:
        others = np.array([*(witness.point for witness in self.found), *self._anchors[1:] * 3])
        noisy = self._noisiest[:2] + self._noisiest[2 + number : 3 + number]
        task = self._task(end, self.best(end).point, ())
        return Restarts(task, others, next(self._numbers), RESTARTS, noisy)

    def _evolution(self, end: EndKey) -> Evolution:
        others = np.array([witness.point for witness in self.found])
        return Evolution(self._task(end, self.best(end).point, ()), others, next(self._numbers))

    @cached_property
    def _noisiest(self) -> list[int]:
        """For SPUR1, the moments by how far a resample can worsen them."""
        at = self._space.sample.at(self.found[0].point)
        if not self.climber.method.relative or at.degenerate:
            return []
        return np.argsort(np.quantile(at.resampled_t, 0.01, axis=1) - at.t, kind="stable").tolist()

    def _task(self, end: EndKey, start: Array, cooling: Sequence[float], polish: bool = False) -> Task:
        return Task(*end, start, self._extent(), self._width(end[0]), cooling, polish)

    def _run(self, items: Sequence[Task | Restarts | Evolution]) -> None:
        runs = self._workers.map(self._job, items, f"{self.climber.method.label} intervals", self._sent)
        self._sent |= len(items) > 1
        pairs = [(item, outcome) for item, outcomes in zip(items, runs) for outcome in outcomes]
        errors = [outcome.error for _, outcome in pairs if outcome.error and not outcome.last]
        if errors and len(errors) == len(pairs):
            raise errors[0]
        for item, outcome in pairs:
            task = item if isinstance(item, Task) else item.task
            end = task.target, task.sign
            self.log.absorb(outcome.log)
            self.found += outcome.found
            self._anchors += [witness.point for witness in outcome.found[:1] if not task.sign]
            self._solves.setdefault(end, []).extend(each.solve for each in outcome.found if each.solve)
            if outcome.error and task.polish:
                self._failed.add(end)
            if outcome.found and isinstance(item, Restarts):
                self._reached.setdefault(end, []).append(
                    max(task.sign * w.values[task.target] for w in outcome.found)
                )
        self._prune()

    def _take_scan(self, first: int) -> None:
        self.found += map(self.climber.witness, self.scan.points[first:][self.scan.accepted[first:]])
        self._prune()

    def _prune(self) -> None:
        """Keep the first point and those that attain an end."""
        if self.found:
            values = np.array([witness.values for witness in self.found])
            self.found = [
                self.found[at] for at in sorted({0, *values.argmin(axis=0), *values.argmax(axis=0)})
            ]

    def _open(self, targets: Sequence[int] | set[int]) -> list[EndKey]:
        return [
            (target, sign)
            for target in sorted(targets)
            for sign in (-1, 1)
            if not self._on_box((target, sign))
        ]

    def _on_box(self, end: EndKey) -> bool:
        (target, sign), box = end, self._space.box
        return (
            target < self._d
            and self.best(end).point[target] == (box.upper if sign > 0 else box.lower)[target]
        )

    def _contends(self, end: EndKey, rival: "ConfidenceSet") -> bool:
        return self._value(end) + self._width(end[0]) / 2 >= rival._value(end)

    def _value(self, end: EndKey) -> float:
        return end[1] * float(self.best(end).values[end[0]])

    def _extent(self) -> Array:
        least = np.minimum(self._space.unit * self._space.zoom, self._space.box.width)
        return np.maximum(np.ptp([each.point for each in self.found], axis=0), least) if self.found else least

    def _width(self, target: int) -> float:
        width = self._value((target, 1)) + self._value((target, -1))
        return max(width, float(self._least_widths[target]))

    @cached_property
    def _least_widths(self) -> Array:
        return self.climber.targets.sizes(self.found[0].point, self._space.unit * self._space.zoom / 4)


def _search(climber: Climber, item: Task | Restarts | Evolution) -> list[Outcome]:
    if isinstance(item, Restarts):
        return restart(climber, item)
    return [climber(item) if isinstance(item, Task) else evolve(climber, item)]

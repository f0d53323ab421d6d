"""The ends of one test's confidence set: rounds of searches that borrow each other's witnesses."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from optmi.inequalities.index.minimum import EVOLVED_PARAMETERS, NEAR
from optmi.inequalities.methods.base import Method
from optmi.inequalities.projection.climb import Climber, Outcome, Task, Witness
from optmi.inequalities.projection.evolve import Evolution, first_point, toward_end
from optmi.inequalities.projection.far_moments import find_far_moments, toward_far_moments
from optmi.inequalities.projection.restarts import Restarts, restart
from optmi.inequalities.projection.scan import Scan
from optmi.inequalities.space.descent import Solve
from optmi.inequalities.space.scalars import Scalars
from optmi.inequalities.space.space import FAR, Space, apart
from optmi.inputs.checks import Array
from optmi.resampling.parallel import Workers
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog

COOLING = (1.0, 0.4, 0.15)
RESTARTS = 5  # for each end in each round
RESTARTS_ON_A_GRID = 1  # the same for moments that do not trace, where a grid and evolution do better
ROUNDS_FOR_SPUR1, MOST_ROUNDS = 2, 6
PROGRESS = 0.003  # of the width: an end that gains more in a round gets another
LEAPS = 4.0 ** np.arange(-2, 25)  # in units of an end's distance from the frame's origin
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
        self._convex = space.affine and targets.affine and method.one_critical_value

    def outline(self, seeds: Array, wanted: Sequence[int] = ()) -> "ConfidenceSet":
        """Find a first point, from ``seeds`` in order of promise, and search once toward every end."""
        space = self._space
        accepted = self.scan.test(seeds)
        if self._d and not self._convex:
            self.scan.survey()
        self._take_scan(0)
        self._anchors = apart(space.frame, seeds[accepted], 1.0)
        if self._d:
            self._seek_points(apart(space.frame, seeds[~accepted], space.step))
        if self.found and self._d:
            ends = self._open({*range(self._d), *wanted, *self.climber.axes})
            self._run([self._task(end, self.best(end).point, ()) for end in ends])
            self._evolve([end for end in ends if end in self._failed])
            self._leap(ends)
        return self

    def deepen(self, wanted: Sequence[int], rival: "ConfidenceSet | None" = None) -> "ConfidenceSet":
        """Search until no end moves. An end far inside the ``rival`` set, which it will be joined with, is left."""
        if not self.found or not self._d:
            return self
        if self._d <= EVOLVED_PARAMETERS and (self._failed or not self._convex):
            seen = len(self.scan.points)
            self.map_out()
            self.scan.probe_near_misses()
            self._take_scan(seen)
        ends = [
            end for end in self._open(wanted) if not (rival and rival.found) or self._contends(end, rival)
        ]
        active = [end for end in ends if self._d > 1 and (not self._convex or end in self._failed)]
        least = ROUNDS_FOR_SPUR1 if self.climber.method.relative else 1
        self._try_far_moments(active)
        for number in range(MOST_ROUNDS):
            before = {end: self._value(end) for end in ends}
            self._run([self._restarts(end, number) for end in active])
            self._evolve([end for end in self._open(wanted) if end in active and self._ragged(end)])
            self._leap(active)
            moved = [end for end in ends if self._value(end) > before[end] + PROGRESS * self._width(end)]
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
        """Add the witnesses to the scan, and with one or two parameters scan finely around them."""
        if self.found:
            self.scan.add(np.array([each.point for each in self.found]), np.zeros(len(self.found)))
        if self.found and self._d <= 2:
            self.scan.refine()

    def best(self, end: EndKey) -> Witness:
        return max(self.found, key=lambda witness: end[1] * witness.values[end[0]])

    def confirmed(self, end: EndKey) -> bool:
        """Whether two searches, or a scan, reached the end, and rounding did not blur their steps."""
        if self._d <= 1 or self._on_box(end):
            return True
        if self._space.blurred(self._space.origin):
            return False
        if self._convex and end not in self._failed:
            return True
        enough = self._value(end) - AGREEMENT * self._width(end)
        return sum(value >= enough for value in self._reached.get(end, ())) > 1

    def solve_of(self, end: EndKey) -> Solve | None:
        """The solve toward an end that came closest to it, making one from its witness if that comes closer."""
        best = self.best(end)
        solves = [*self._solves.get(end, ()), self.climber(self._task(end, best.point, ())).last]
        misses = [
            abs(self.climber.values(each.point)[end[0]] - best.values[end[0]]) if each else np.inf
            for each in solves
        ]
        return solves[int(np.argmin(misses))]

    def _seek_points(self, rejected: list[Array]) -> None:
        """The test may accept points near a local minimum of the index that it rejects."""
        space, least = self._space, -NEAR - self.climber.method.offset
        near = [] if self._convex else [point for point in rejected if space.sample.at(point).t.min() > least]
        starts = (near if self.found or len(near) > 6 else rejected[:6])[: None if self._d <= 2 else 6]
        coolings = ((), COOLING) if self.climber.selects else ((),)
        self._run(
            [Task(0, 0, start, self._extent(start), 1.0, each) for start in starts for each in coolings]
        )
        if not self.found and self._ragged((0, 0)):
            tasks = [Task(0, 0, start, self._extent(start), 1.0) for start in near[:3]]
            self._run([Evolution(task, task.start[None], next(self._numbers), True) for task in tasks])

    def _ragged(self, end: EndKey) -> bool:
        """Whether a search with no derivative is worth its cost."""
        small = self._d <= EVOLVED_PARAMETERS and not self._convex
        return small or end in self._failed or not self._space.sample.exact

    def _leap(self, ends: Sequence[EndKey]) -> None:
        """Test points beyond each end, out to the box. Far from the data the moments are flat, and solvers stop."""
        if self._convex or not ends:
            return
        frame, seen = self._space.frame, len(self.scan.points)
        leaps = []
        for end in ends:
            point = self.best(end).point
            outward = frame.local(point)
            lengths = LEAPS[LEAPS * np.abs(outward).max() < 4 * frame.span.max()]
            leaps.append(frame.move(point, lengths[:, None] * outward))
        self.scan.test(np.unique(np.concatenate(leaps), axis=0))
        self._take_scan(seen)

    def _restarts(self, end: EndKey, number: int) -> Restarts:
        noisy = self._noisiest[:2] + self._noisiest[2 + number : 3 + number]
        task = self._task(end, self.best(end).point, ())
        count = RESTARTS if self._space.sample.exact or self._d > 2 else RESTARTS_ON_A_GRID
        return Restarts(task, self._others(task, self._anchors[1:] * 3), next(self._numbers), count, noisy)

    def _others(self, task: Task, more: Sequence[Array] = ()) -> Array:
        """The witnesses and some more points, with any that are far beyond the task's extent drawn in toward it."""
        points, start = np.array([*(witness.point for witness in self.found), *more]), task.start
        too_far = (self._space.frame.distance(points, start) / np.maximum(task.extent, FAR)).max(
            axis=1, keepdims=True
        )
        return np.where(too_far > 1, start + (points - start) / np.maximum(too_far, 1), points)

    def _try_far_moments(self, ends: Sequence[EndKey]) -> None:
        if ends and self.climber.selects:
            climber, start = self.climber, self.found[0].point
            far = find_far_moments(climber, Task(0, 0, start, self._extent(start), 1.0), self.log)
            tasks = (self._task(end, self.best(end).point, ()) for end in ends)
            self._run([each for task in tasks for each in toward_far_moments(climber, task, far, self.log)])

    def _evolve(self, ends: Sequence[EndKey]) -> None:
        """From all over the set, and from around the best point."""
        tasks = [self._task(end, self.best(end).point, ()) for end in ends]
        kinds = (True, False) if self._d <= EVOLVED_PARAMETERS else (False,)
        self._run(
            [
                Evolution(task, self._others(task), next(self._numbers), each)
                for task in tasks
                for each in kinds
            ]
        )

    @cached_property
    def _noisiest(self) -> list[int]:
        """For SPUR1, the moments by how far a resample can worsen them."""
        at = self._space.sample.at(self.found[0].point)
        if not self.climber.method.relative or at.impossible:
            return []
        return np.argsort(np.quantile(at.resampled_t, 0.01, axis=1) - at.t, kind="stable").tolist()

    def _task(self, end: EndKey, start: Array, cooling: Sequence[float], polish: bool = False) -> Task:
        return Task(*end, start, self._extent(start), self._width(end), cooling, polish)

    def _run(self, items: Sequence[Task | Restarts | Evolution]) -> None:
        runs = self._workers.map(self._job, items, f"{self.climber.method.label} intervals", self._sent)
        self._sent |= len(items) > 1
        pairs = [(item, outcome) for item, outcomes in zip(items, runs) for outcome in outcomes]
        for item, outcome in pairs:
            task = item if isinstance(item, Task) else item.task
            end = task.target, task.sign
            self.log.absorb(outcome.log)
            self.found += outcome.found
            self._anchors += [witness.point for witness in outcome.found[:1] if not task.sign]
            self._solves.setdefault(end, []).extend(each.solve for each in outcome.found if each.solve)
            if outcome.failed:
                self._failed.add(end)
            if outcome.found and (
                isinstance(item, Restarts) or (isinstance(item, Evolution) and item.afresh)
            ):
                self._reached.setdefault(end, []).append(
                    max(task.sign * w.values[task.target] for w in outcome.found)
                )
        self._prune()

    def _take_scan(self, first: int) -> None:
        self.found += map(self.climber.witness, self.scan.points[first:][self.scan.accepted[first:]])
        self._prune()

    def _prune(self) -> None:
        """Keep the point nearest to the frame's origin, which goes first, and those that attain an end."""
        if self.found:
            values, space = np.array([witness.values for witness in self.found]), self._space
            distances = space.frame.distance(
                np.array([witness.point for witness in self.found]), space.origin
            )
            kept = distances.sum(axis=1).argmin(), *values.argmin(axis=0), *values.argmax(axis=0)
            self.found = [self.found[at] for at in dict.fromkeys(kept)]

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
        return self._value(end) + self._width(end) / 2 >= rival._value(end)

    def _value(self, end: EndKey) -> float:
        return end[1] * float(self.best(end).values[end[0]])

    def _extent(self, start: Array) -> Array:
        """The set's size along each axis, but for any part that runs on far from the data and from ``start``."""
        frame = self._space.frame
        least = np.minimum(self._space.zoom, frame.span)
        if not self.found:
            return least
        size = np.ptp(frame.local(np.array([each.point for each in self.found])), axis=0)
        return np.clip(size, least, np.maximum(2 * np.abs(frame.local(start)), FAR))

    def _width(self, end: EndKey) -> float:
        """The interval's width, but no more than suits this end if the other is far out."""
        target, unit = end[0], float(self._units[end[0]])
        width = self._value((target, 1)) + self._value((target, -1))
        distance = abs(self.best(end).values[target] - self.found[0].values[target])
        return float(np.clip(width, unit * self._space.zoom / 4, max(2 * distance, FAR * unit)))

    @cached_property
    def _units(self) -> Array:
        """How far one local unit moves each aim."""
        step = self._space.zoom / 4
        sizes = self.climber.targets.sizes(self._space.frame, self.found[0].point, step) / step
        return np.concatenate([sizes, np.ones(len(self.climber.axes))])


def _search(climber: Climber, item: Task | Restarts | Evolution) -> list[Outcome]:
    if isinstance(item, Restarts):
        return restart(climber, item)
    if isinstance(item, Task):
        return [climber(item)]
    return [(toward_end if item.task.sign else first_point)(climber, item)]

"""The one global search: the least value of each of several objectives, over the points of a box that are allowed.

Each round gives every objective that is still in doubt some independent searches. The best of them goes on to its
neighbours, and so does the next best if it is then left behind. Every search ends in the archive, where its best point
serves all the objectives.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.resampling.parallel import Workers
from optmi.search.evolution import evolve
from optmi.search.frame import Frame
from optmi.search.trust_region import Memory
from optmi.solvers.log import SolveLog

Goal = Any
"""Names one of the objectives. It is hashable and plain."""

PRECISION = 0.05  # of the tolerance: evolution goes on while it gains this much


class Effort(NamedTuple):
    """``searches`` for each objective in each of at most ``rounds``, until ``confirmations`` of them agree."""

    searches: int
    rounds: int
    confirmations: int = 2


class Objective:
    """What a family supplies. It goes to the workers, so it must pickle.

    A subclass must write ``value``, ``violation``, ``scale`` and ``start``. It is then searched by evolution alone.

    Attributes:
        label: What a progress bar shows.
        frame: The coordinates.
        extent: About the size of the region to be searched, along each axis.
        seed: Of the random starts.
        agreement: Two searches agree if their values are within this share of ``scale``.
        trials: The most points that one evolution tries.
    """

    label: str
    frame: Frame
    extent: Array
    seed: int
    agreement: float
    trials = 1200

    def value(self, goal: Goal, point: Array) -> float:
        raise NotImplementedError

    def violation(self, point: Array, log: SolveLog) -> float:
        """0 if the point is allowed. Otherwise about how many standard errors it misses by, which may be inf."""
        raise NotImplementedError

    def allows(self, point: Array, log: SolveLog) -> bool:
        """``not violation``, by a shorter way where there is one."""
        return not self.violation(point, log)

    def scale(self, goal: Goal, archive: "Archive[Any]") -> float:
        """The size beside which a gain is judged."""
        raise NotImplementedError

    def start(self, goal: Goal, number: int, random: np.random.Generator) -> Array:
        """Where an independent search begins."""
        raise NotImplementedError

    def descend(self, search: "Search", start: Array) -> bool:
        """Go on from a start by steps, and score what they reach. Return whether that leaves nothing for evolution."""
        search.score(start)
        return False

    def neighbours(self, search: "Search", start: Array) -> bool:
        """Try what lies near the best point so far, but is no small step away. Return the same."""
        return False

    def least(self, goal: Goal) -> float:
        """What a value is known to be at least."""
        return -np.inf


Kind = TypeVar("Kind", bound=Objective, covariant=True)


@dataclass(eq=False)
class Search:
    """One search for one goal. It shares no point with any other, so that its outcome does not depend on its worker.

    Attributes:
        scale: That of the goal, when the search began.
        number: Its place among the goal's searches, or among those that have gone on to their neighbours.
        best: The allowed point with the least ``value``, or None.
        scored: Each point that was scored, with its violation.
    """

    objective: Objective
    goal: Goal
    scale: float
    number: int
    random: np.random.Generator
    best: Array | None = None
    value: float = np.inf
    scored: list[tuple[Array, float]] = field(default_factory=list)
    log: SolveLog = field(default_factory=SolveLog)
    memory: Memory = field(default_factory=Memory)

    def score(self, point: Array, violation: float | None = None) -> float:
        """A point's violation by the exact definition, unless that is given. Nothing else allows a point."""
        violation = self.objective.violation(point, self.log) if violation is None else violation
        self.scored.append((point, violation))
        if not violation and (value := self.objective.value(self.goal, point)) < self.value:
            self.best, self.value = point, value
        return violation

    def allows(self, point: Array) -> bool:
        return not self.score(point, 0.0 if self.objective.allows(point, self.log) else np.inf)

    def evolve(self, start: Array) -> None:
        """Go on with no derivative, from the best point if there is one. A violation of 1 costs the scale."""
        objective = self.objective

        def loss(point: Array, ceiling: float) -> float:
            value = objective.value(self.goal, point) / self.scale
            return value + self.score(point) if value <= ceiling else np.inf

        if self.value > objective.least(self.goal):
            start, tolerance = start if self.best is None else self.best, PRECISION * objective.agreement
            extent = np.maximum(objective.extent, np.abs(objective.frame.local(start)) / 4)
            evolve(loss, objective.frame, start, extent, tolerance, objective.trials, self.random)


@dataclass(eq=False)
class Archive(Generic[Kind]):
    """What all the searches have found.

    Attributes:
        best: By goal, the allowed point with the least value. It is empty if no point is allowed.
        values: Those values.
        reached: By goal, the value and the point at which each independent search ended.
        bounds: By goal, what a proof has shown the value to be at least.
        scored: Each point that was scored, with its violation.
    """

    objective: Kind
    goals: Sequence[Goal]
    best: dict[Goal, Array] = field(default_factory=dict)
    values: dict[Goal, float] = field(default_factory=dict)
    reached: dict[Goal, list[tuple[float, Array | None]]] = field(default_factory=dict)
    bounds: dict[Goal, float] = field(default_factory=dict)
    scored: list[tuple[Array, float]] = field(default_factory=list)
    log: SolveLog = field(default_factory=SolveLog)

    def add(self, allowed: Array) -> None:
        """Keep an allowed point for each goal that it improves."""
        for goal in self.goals:
            if (value := self.objective.value(goal, allowed)) < self.value(goal):
                self.best[goal], self.values[goal] = allowed, value

    def score(self, points: Array) -> NDArray[np.bool_]:
        """Which of some points are allowed."""
        found = [(point, 0.0 if self.objective.allows(point, self.log) else np.inf) for point in points]
        self.scored += found
        for point in (point for point, violation in found if not violation):
            self.add(point)
        return np.array([not violation for _, violation in found], dtype=bool)

    def value(self, goal: Goal) -> float:
        return self.values.get(goal, np.inf)

    def bound(self, goal: Goal) -> float:
        return max(self.bounds.get(goal, -np.inf), self.objective.least(goal))

    def tolerance(self, goal: Goal) -> float:
        return self.objective.agreement * self.objective.scale(goal, self)

    def confirmed(self, goal: Goal, confirmations: float = 2) -> bool:
        """Whether a value is at its bound, or enough independent searches came within the tolerance of it."""
        enough = self.value(goal) + self.tolerance(goal)
        agreeing = sum(value <= enough for value, point in self.reached.get(goal, ()) if point is not None)
        return self.value(goal) <= self.bound(goal) or agreeing >= confirmations


def minimise(
    archive: Archive[Kind], effort: Effort, workers: Workers, goals: Sequence[Goal] | None = None
) -> Archive[Kind]:
    """Search for some of an archive's goals, or for all, and add what is found to it."""
    goals = list(archive.goals if goals is None else goals)
    refined = {goal: set[int]() for goal in goals}
    for _ in range(effort.rounds):
        doubted = [goal for goal in goals if not archive.confirmed(goal, effort.confirmations)]
        explore(archive, workers, doubted, effort.searches)
        for _ in range(effort.confirmations):
            open_ = [g for g in goals if not (refined[g] and archive.confirmed(g, effort.confirmations))]
            _go_on(archive, workers, {goal: refined[goal] for goal in open_})
        if not archive.best:
            break
    # A point that was found for another goal has not been through this one's neighbours.
    own = {goal: min((value for value, _ in archive.reached.get(goal, ())), default=np.inf) for goal in goals}
    borrowed = (g for g in goals if archive.value(g) < own[g] - PRECISION * archive.tolerance(g))
    refine(archive, workers, {goal: archive.best[goal] for goal in borrowed})
    return archive


def _go_on(archive: Archive[Any], workers: Workers, refined: Mapping[Goal, set[int]]) -> None:
    """Take each goal's best search that is not among the ``refined`` on to its neighbours, and add it to them."""
    places, tasks = [], []
    for goal, done in refined.items():
        ended = ((value, at, point) for at, (value, point) in enumerate(archive.reached.get(goal, ())))
        _, at, point = min((each for each in ended if each[1] not in done), default=(np.inf, 0, None))
        if point is not None and archive.value(goal) > archive.bound(goal):
            places.append((goal, at))
            tasks.append((goal, len(done), point))
            done.add(at)
    for (goal, at), found in zip(places, list(_run(archive, tasks, workers))):
        archive.reached[goal][at] = found


def explore(archive: Archive[Any], workers: Workers, goals: Sequence[Goal], searches: int) -> None:
    """Give each goal some more independent searches."""
    tasks = [
        (goal, len(archive.reached.get(goal, ())) + more, None) for goal in goals for more in range(searches)
    ]
    for (goal, _, _), found in zip(tasks, list(_run(archive, tasks, workers))):
        archive.reached.setdefault(goal, []).append(found)


def refine(archive: Archive[Any], workers: Workers, starts: Mapping[Goal, Array]) -> None:
    """Try the neighbours of a point for each of some goals. That confirms nothing."""
    open_ = [goal for goal in starts if archive.value(goal) > archive.bound(goal)]
    list(_run(archive, [(goal, 0, starts[goal]) for goal in open_], workers))


def _run(
    archive: Archive[Any], tasks: Sequence[tuple[Goal, int, Array | None]], workers: Workers
) -> Iterator[tuple[float, Array | None]]:
    """Each task's least value, and the point that has it."""
    objective = archive.objective
    items = [
        (goal, archive.goals.index(goal), objective.scale(goal, archive), *rest) for goal, *rest in tasks
    ]
    for value, best, points, violations, log in workers.map(
        partial(_search, objective), items, objective.label
    ):
        archive.scored += zip(points, violations)
        archive.log.absorb(log)
        if best is not None:
            archive.add(best)
        yield value, best


def _search(objective: Objective, item: tuple[Any, ...]) -> tuple[Any, ...]:
    """An independent search, or with a point, the neighbours of that."""
    goal, place, scale, number, point = item
    purpose = f"{objective.label} {'search' if point is None else 'neighbours'} {place}"
    search = Search(objective, goal, scale, number, generator(objective.seed, purpose, number))
    if point is None:
        point = objective.start(goal, number, search.random)
        finished = objective.descend(search, point)
    else:
        search.allows(point)
        finished = objective.neighbours(search, point)
    if not finished:
        search.evolve(point)
    points, violations = (np.array([each[at] for each in search.scored]) for at in range(2))
    return search.value, search.best, points, violations, search.log

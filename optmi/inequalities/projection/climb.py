"""One search toward one end of a confidence set, from one start, through the ``projection`` formulation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from optmi.formulations.projection import projection
from optmi.inequalities.methods.base import Method
from optmi.inequalities.projection.critical_model import LEAD, CriticalModel
from optmi.inequalities.space.descent import Solve, Unsolved, solve
from optmi.inequalities.space.scalars import Scalars
from optmi.inequalities.space.space import WARM, Space
from optmi.inputs.checks import Array
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

MARGIN = 2e-7  # in standard errors: how far inside the set a solve aims
SPAN = 10.0  # the objective's change over an interval's width
PRICE = 30.0
LEAST_REJECTION = 0.05  # in standard errors


@dataclass(frozen=True, eq=False)
class Task:
    """Go from ``start`` toward the end of one target. A ``sign`` of 0 seeks any point that the test accepts.

    ``extent`` is the set's size so far along each of the frame's axes, and ``width`` in the target.
    """

    target: int
    sign: int
    start: Array
    extent: Array
    width: float
    temperatures: Sequence[float] = ()
    polish: bool = False
    worst: int | None = None  # for SPUR1, a moment that the first solve makes the worst
    worthwhile: float = -np.inf  # the signed target that the softened solves must reach to go on
    held: NDArray[np.bool_] | None = None  # the moments to hold selected, if not those at the start


@dataclass(frozen=True, eq=False)
class Witness:
    """A point that the exact test accepts, every target's value there, and the solve that led to it."""

    point: Array
    values: Array
    solve: Solve | None = None


@dataclass(eq=False)
class Outcome:
    found: list[Witness] = field(default_factory=list)
    last: Solve | None = None
    log: SolveLog = field(default_factory=SolveLog)
    failed: bool = False  # whether the solvers failed before the search had run its course


class Climber:
    """Its aims are the targets and then, in a turned frame, the axes, since the targets' ends then lie on one line."""

    def __init__(self, method: Method, space: Space, targets: Scalars, solvers: SolverChoice) -> None:
        self.method, self.space, self.targets, self._solvers = method, space, targets, solvers
        self._local = bool(space.reason or targets.reason)
        count, frame = len(targets.names), space.frame
        self._aims = np.eye(count)  # each as a sum of targets
        if frame.turned:
            self._aims = np.vstack([self._aims, frame.inverse @ self._aims[: len(frame.origin)]])
        self.axes = range(count, len(self._aims))
        selects = method.guide(space.sample.at(space.origin)).selects
        linear = method.name == "max" and (space.affine or not space.sample.exact)
        self.selects, self._sigmoids = selects, selects and not linear and len(space.box.free) > 1
        self._problem = self._problem_for(pyo.maximize)

    def accepts(self, point: Array, log: SolveLog) -> bool:
        at = None if self.space.shortfall(point) else self.space.sample.look(point)
        return at is not None and self.method.accepts(at, log)

    def rejection(self, point: Array, log: SolveLog) -> float:
        """About how many standard errors the test rejects a point by. Zero if it accepts."""
        method = self.method
        at = None if self.space.shortfall(point) else self.space.sample.look(point)
        if at is None or not method.has_verdict(at):
            return np.inf
        pair = (method.statistic(at, log), self._typical) if method.screens else method.compare(at, log)
        if method.accepts(at, log) if method.screens else pair[0] <= pair[1]:
            return 0.0
        statistic, critical_value = np.maximum(pair, 0.0) ** (1.0 if method.name == "max" else 0.5)
        return float(LEAST_REJECTION + max(statistic - critical_value, 0.0))

    @cached_property
    def _typical(self) -> float:
        """Stands in for a critical value that costs far more than the decision."""
        at = self.space.sample.at(self.space.origin)
        return self.method.compare(at, SolveLog())[1] if self.method.has_verdict(at) else 0.0

    def values(self, point: Array) -> Array:
        """Each aim's value."""
        targets = self.targets(point)
        return np.concatenate([targets, self.space.frame.local(point)]) if self.axes else targets

    def witness(self, point: Array, found: Solve | None = None) -> Witness:
        return Witness(point, self.values(point), found)

    def bisect(self, inside: Array, outside: Array, log: SolveLog, steps: int) -> tuple[Array, Array]:
        """Close in on the edge of the set between an accepted point and a rejected one."""
        for _ in range(steps):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self.accepts(middle, log) else (inside, middle)
        return inside, outside

    def __call__(self, task: Task) -> Outcome:
        """A start from which every solver fails is recorded, and keeps what it had found."""
        outcome = Outcome()
        try:
            here = self._anneal(task, outcome)
            if here is not None and task.sign * self.values(here.at.point)[task.target] >= task.worthwhile:
                selected = here.room >= -LEAD * min(task.temperatures, default=0.0)
                self._settle(task, here, selected if task.held is None else task.held, outcome)
            if task.polish and outcome.found and self.selects:
                self._try_other_selections(task, outcome)
        except Unsolved as failure:
            outcome.failed, outcome.last = True, outcome.last or failure.posed
        return outcome

    def formulation(self, found: Solve, target: int, sign: int, description: str) -> Formulation:
        """A solve with its objective in the target's own units."""
        weight = np.arange(len(self.targets.names)) == target
        price = found.params["price"] / np.abs(found.params["weight"]).max()
        params = found.params | {"weight": weight, "base": 0.0, "price": price}
        problem = self._problem_for(pyo.maximize if sign > 0 else pyo.minimize)
        copy = problem.formulation(params, found.start, description, self.space.reason or self.targets.reason)
        copy.model.scaling_factor[copy.model.objective] = float(np.abs(found.params["weight"]).max())
        return copy

    def _problem_for(self, sense: Any) -> Problem:
        method = self.method
        names = [self.space.sample.names[j] for j in method.columns]
        p = len(names) - method.equalities
        arguments = self.space, self.targets.declare, method.name, names[:p], names[p:], method.offset
        build = partial(projection, *arguments, relative=method.relative, smooth=self._sigmoids, sense=sense)
        return Problem("projection", build, self._solvers, WARM)

    def model_at(self, point: Array, log: SolveLog) -> CriticalModel | None:
        at = self.space.sample.look(point)
        return None if at is None or at.impossible else CriticalModel(self.method, self.space, at, log)

    def _anneal(self, task: Task, outcome: Outcome) -> CriticalModel | None:
        """Solve with selection softened, less and less, each time from the last solution."""
        here = self.model_at(task.start, outcome.log)
        straight = (
            self._local or not self._sigmoids
        )  # the model holds only nearby, so take more, shorter steps
        for temperature in np.repeat(task.temperatures, 3 if straight else 1) if self.selects else ():
            if here is None:
                break
            params, value = here.smoothed(temperature, self._sigmoids)
            if task.worst is not None and self._sigmoids and here.at.point is task.start:
                params |= here.with_worst(task.worst, temperature)
            radius = (
                0.3 * temperature
                if straight
                else np.inf
                if self.space.sample.additive
                else 0.5 * temperature + 0.1
            )
            found = self._solve(task, here, params, value, radius, PRICE, outcome)
            here = self.model_at(found.point, outcome.log) if found else None
        return here

    def _settle(self, task: Task, here: CriticalModel, kept: NDArray[np.bool_], outcome: Outcome) -> None:
        """Hold a set of moments selected, and renew the critical value until the exact test accepts the solution."""
        margin, price, radius = MARGIN, PRICE, 0.25 if self._local else np.inf
        precision = task.width * (
            1e-7 if task.polish and len(task.extent) == 1 else 1e-4 if task.polish else 2e-3
        )
        inside, outside, direction = None, None, np.zeros(len(task.start))
        if not self.space.shortfall(here.at.point) and not here.verdict.reject:
            outcome.found.append(inside := self.witness(here.at.point))
        for _ in range((40 if self._local else 12) if task.polish or self._local else 7):
            params, value = here.held(kept, margin if task.sign else 0.02 + margin)
            found = self._solve(task, here, params, value, radius, price, outcome)
            there = self.model_at(found.point, outcome.log) if found else None
            if found is None or there is None:
                outside = found.point if found else outside
                break
            outcome.last, move = found, self.space.frame.inverse @ (found.point - here.at.point) / task.extent
            gain = abs(self.values(found.point)[task.target] - self.values(here.at.point)[task.target])
            if self._local or not self.space.sample.additive:  # a step that turns back has overshot
                radius = np.abs(move).max() / 2 if move @ direction < 0 else radius * 1.3
            verdict, direction = there.verdict, move
            if not verdict.reject and not self.space.shortfall(found.point):
                outcome.found.append(inside := self.witness(found.point, found))
                unchanged = abs(verdict.critical_value - value) * there.norm(value) < 1e-6 and not self._local
                if not task.sign or (
                    margin < 1e-3 and (gain < precision or (unchanged and np.isinf(radius)))
                ):
                    break
                margin = max(margin / 8, MARGIN)
            else:
                outside = found.point
                missed = max(
                    (verdict.statistic - value) * there.norm(value),
                    (value - verdict.critical_value) * there.norm(value),
                )
                missed = min(missed, -there.room[kept].min()) if (there.room[kept] < 0).any() else missed
                margin = float(np.clip(0.3 * abs(missed), 2 * margin, max(0.03, margin)))
                if found.excess > 1e-6 and not (self._local and np.abs(move).max() > 1e-4):
                    if price > PRICE or not task.sign:
                        break  # these moments cannot all be held
                    price *= 100
            here, kept = there, kept | (there.room >= 0)
        if (
            inside
            and outside is not None
            and task.sign * (self.values(outside) - inside.values)[task.target] > precision
        ):
            edge = self.bisect(inside.point, outside, outcome.log, 20 if task.polish else 6)[0]
            outcome.found.append(self.witness(edge, outcome.last))

    def _try_other_selections(self, task: Task, outcome: Outcome) -> None:
        """Let go of each moment whose selection binds, and take in each one that is nearly selected."""
        quick = Task(task.target, task.sign, task.start, task.extent, task.width)

        def best() -> Witness:
            return max(outcome.found, key=lambda witness: task.sign * witness.values[task.target])

        tried: set[int] = set()
        while len(tried) < 10 and (here := self.model_at(best().point, outcome.log)):
            candidates = [
                j for j in np.argsort(np.abs(here.room)) if -0.7 < here.room[j] < 0.02 and j not in tried
            ]
            if not candidates:
                break
            tried.add(candidates[0])
            self._settle(
                quick, here, (here.room >= 0) ^ (np.arange(len(here.room)) == candidates[0]), outcome
            )

    def _solve(
        self,
        task: Task,
        here: CriticalModel,
        params: dict[str, Any],
        value: float,
        radius: float,
        price: float,
        outcome: Outcome,
    ) -> Solve | None:
        space, method, at = self.space, self.method, here.at
        free = np.isinf(radius)
        params |= space.params(at, None if free else radius * task.extent) | self.targets.params(
            space.frame, at.point, space.step
        )
        weight = self._aims[task.target] * task.sign * SPAN / task.width
        params |= {"weight": weight, "base": self.targets(at.point), "price": price, "norm": here.norm(value)}
        over = (method.statistic(at, outcome.log) - value) * here.norm(value)
        start: dict[str, Any] = {"excess": float(np.clip(over, 0.0, 1e6))}
        if self._sigmoids:
            params = here.drift() | params
        if method.relative:
            start["worst_violation"] = here.worst
        if method.name in ("qlr", "aqlr"):
            matrix = method.correlation(at)
            params["root"] = np.linalg.cholesky(matrix + 1e-12 * np.eye(len(matrix)))
        aim = "an axis" if task.target in self.axes else repr(self.targets.names[task.target])
        where = f"the {('lower', 'first', 'upper')[task.sign + 1]} point of {aim}"
        return solve(self._problem, space, outcome.log, params, at.point, start, where)

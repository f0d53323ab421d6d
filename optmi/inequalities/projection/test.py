"""A method as a search sees it: a verdict at each point, and the program that leads to an end."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from optmi.formulations.aids.every_end import elastic_node
from optmi.formulations.aids.smoothed_projection import smoothed_projection
from optmi.formulations.projection import TestModel
from optmi.inequalities.method import Method
from optmi.inequalities.projection.critical_model import CriticalModel
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space.scalars import Scalars
from optmi.inequalities.space.space import WARM, Space
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Target
from optmi.search.test import Test, Verdict
from optmi.solvers.choice import Solver
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

LEAST_MISFIT = 0.05  # in standard errors, so that a search prefers any accepted point to a near miss
TIGHT = Solver("sqp", ftol=1e-8, feasibility=1e-8)  # for a node, whose value is a bound


class InequalityTest(Test):
    """Its aims are the targets and then, in a turned frame, the axes, since the targets' ends then lie on one line.

    Attributes:
        weights: Each aim as a sum of the targets.
        local: Whether the formulation holds only near a point, as for moments that do not trace.
        selects: Whether the critical value depends on which moments are selected.
        sigmoids: Whether a search softens that selection by sigmoids, and not by their tangent.
    """

    def __init__(
        self, method: Method, space: Space, extra: Mapping[str, Target], built: dict[Any, Problem]
    ) -> None:
        """``built`` holds the programs of a fit's earlier tests, since compiling one takes longer than many solves."""
        frame, sample = space.frame, space.sample
        super().__init__(method.label, frame, extra, sample.units.resampler.seed)
        self.method, self.space, self.targets = method, space, Scalars.of_targets(extra, space.box)
        self.step, self.scale = space.step, space.zoom
        self.convex = space.affine and self.targets.affine and method.one_critical_value
        self.local = bool(space.reason or self.targets.reason)
        self.weights = np.eye(len(self.targets.names))
        if frame.turned:
            self.weights = np.vstack([self.weights, frame.inverse @ self.weights[: len(frame.origin)]])
        self.axes = range(len(self.targets.names), len(self.weights))
        self.selects = method.guide(sample.at(space.origin)).selects
        linear = method.statistic.linear and (space.affine or not sample.exact)
        self.sigmoids = self.selects and not linear and len(space.box.free) > 1
        names, split = [sample.names[j] for j in method.columns], len(method.columns) - method.equalities
        self.model = TestModel(
            method.statistic.rows, names[:split], names[split:], method.offset, method.relative
        )
        build = partial(smoothed_projection, space, self.targets.declare, self.model, self.sigmoids)
        self.problem = Problem("projection", build, method.setting.solvers, WARM)
        if not extra:
            shape = method.statistic, len(names), split, method.offset, method.relative, self.sigmoids
            self.problem = built.setdefault(shape, self.problem)
        build = partial(elastic_node, space, self.targets.declare, self.model)
        self.node = Problem("node", build, method.setting.solvers, TIGHT)

    def accepts(self, point: Array, log: SolveLog) -> bool:
        at = self.look(point)
        return at is not None and self.method.accepts(at, log)

    def judge(self, point: Array, log: SolveLog) -> Verdict:
        """The misfit is about how many standard errors the test rejects by."""
        at, method = self.look(point), self.method
        if at is None or not method.has_verdict(at):
            return Verdict(point, False, np.inf)
        if method.screens or method.holds(at):  # the decision costs far less than the critical value
            accepted = method.accepts(at, log)
            pair = (0.0, 0.0) if accepted else (method.score(at, log), self._typical_critical_value)
        else:
            pair = method.compare(at, log)
            accepted = pair[0] <= pair[1]
        statistic, critical_value = np.maximum(pair, 0.0) ** (1 / method.statistic.power)
        return Verdict(
            point, accepted, 0.0 if accepted else LEAST_MISFIT + max(statistic - critical_value, 0.0)
        )

    def values(self, point: Array) -> Array:
        targets = self.targets(point)
        return np.concatenate([targets, self.frame.local(point)]) if self.axes else targets

    def look(self, point: Array) -> Snapshot | None:
        """The moments at a point, unless it breaks a constraint or one of them has no value."""
        return None if self.space.shortfall(point) else self.space.sample.look(point)

    def model_at(self, point: Array, log: SolveLog) -> CriticalModel | None:
        at = self.space.sample.look(point)
        return None if at is None or at.impossible else CriticalModel(self.method, self.space, at, log)

    @cached_property
    def _typical_critical_value(self) -> float:
        at = self.space.sample.at(self.space.origin)
        return self.method.compare(at, SolveLog())[1] if self.method.has_verdict(at) else 0.0

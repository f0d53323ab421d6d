"""The paper's algorithm for one shape of set: choose an estimator, bound its bias, form the interval."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.sensitivity import criteria
from optmi.sensitivity.intervals.interval import RobustInterval
from optmi.sensitivity.noise import Noise
from optmi.sensitivity.paths import frontier as frontiers
from optmi.sensitivity.paths.frontier import ABOVE, BELOW, BOTH, Frontier, NoFiniteInterval, Point, Sides
from optmi.solvers.log import SolveLog

_LABELS = {
    "length": "shortest",
    "mse": "least mean squared error",
    "lower": "best lower end",
    "upper": "best upper end",
}
_BEST_AT_ZERO = "Every interval's worst-case excess length is infinite, so this one is best at c = 0."
_AT_RISK: dict[str | None, Sides] = {None: BOTH, "lower": ABOVE, "upper": BELOW}
"""The biases that an interval must allow for: a lower end fails only when the estimate is too high."""


class Estimators:
    """The intervals under one shape of set, at any bound.

    ``studentised`` says that the set is measured in standard errors, so that it shares their noise.
    """

    def __init__(self, frontier: Frontier, target: str, noise: Noise, studentised: bool) -> None:
        self.frontier, self._target, self._noise, self._studentised = frontier, target, noise, studentised

    def optimal(
        self, bound: float, alpha: float, criterion: str, beta: float, excess_at: str
    ) -> RobustInterval:
        """The best estimator by a criterion: section 2.3, Remark 2.4 and section C.5."""
        alpha, log = criteria.level(alpha), SolveLog()
        label = _LABELS[checks.choice("criterion", criterion, _LABELS)]
        checks.choice("excess_at", excess_at, ("worst", "zero"))
        # To stretch every standard error is to shrink the bound beside them.
        weighed = bound / self._noise.stretch(_tail(alpha, criterion))
        if criterion in ("length", "mse"):
            rate = criteria.for_length(alpha) if criterion == "length" else criteria.for_mse
            return self._around(self.frontier.best(rate, weighed, log), bound, alpha, label, log)
        rate, notes = criteria.for_modulus(criteria.one_sided_delta(alpha, beta)), []
        if excess_at == "worst":
            try:
                return self._around(
                    self.frontier.best(rate, weighed, log), bound, alpha, label, log, criterion
                )
            except NoFiniteInterval:
                notes = [_BEST_AT_ZERO]
        point = self.frontier.best(rate, weighed, log, _AT_RISK[criterion])
        found = self._around(point, bound, alpha, label, log, criterion)
        return replace(found, notes=(*notes, *found.notes))

    def shortest(self, bound: float, alpha: float) -> RobustInterval:
        """The shortest two-sided interval."""
        return self.optimal(bound, alpha, "length", criteria.USUAL_BETA, "worst")

    def evaluate(self, bound: float, weight: Any, alpha: float, side: str | None) -> RobustInterval:
        """The interval around a given GMM estimator: section 2.1."""
        alpha, side = criteria.level(alpha), checks.choice("side", side, _AT_RISK)
        point = self.frontier.fixed(self.frontier.directions.experiment.of_weight(weight))
        label = "efficient GMM" if weight is None else "GMM"
        try:
            return self._around(point, bound, alpha, label, SolveLog(), side)
        except NoFiniteInterval:
            raise InputError(
                "No interval is finite for this weight: the set is unbounded, and the estimator is biased along "
                f"the directions {checks.listing(self.frontier.directions.biasing(point.z))} of B. "
                "Give a finite bound, or use optimal."
            ) from None

    def outline(self, bound: float, alpha: float, log: SolveLog) -> list[RobustInterval]:
        """The frontier, with each point once."""
        if bound in (0, math.inf):
            points = [self.frontier.best(criteria.for_mse, bound, log)]
        else:
            points = self.frontier.outline(log)
        kept = points[:1]
        for point in points[1:]:
            if np.linalg.norm(point.z - kept[-1].z) > frontiers.SOLVER_NOISE * point.sd:
                kept.append(point)
        if len(kept) > 1:
            kept[-1] = points[-1]
        return [self._around(point, bound, alpha, "on the frontier", log) for point in kept]

    def with_bias(self, bound: float, alpha: float, bias: float) -> RobustInterval:
        """The least variance with at most this bias: equation (10)."""
        log, frontier = SolveLog(), self.frontier
        unit = frontier.directions.experiment.std_error * bound
        if bound in (0, math.inf):  # the frontier is one point, which every criterion picks
            point = frontier.best(criteria.for_mse, bound, log)
        else:
            point = frontier.with_bias(bias / unit, log)
        result = self._around(point, bound, alpha, "on the frontier", log)
        if bias < 0 or (result.bias and result.bias > bias + 1e-6 * unit * frontier.reach):
            raise InputError(f"No estimator has a bias of {bias:g} or less. The least is {result.bias:.6g}.")
        return result

    def _around(
        self, point: Point, bound: float, alpha: float, label: str, log: SolveLog, side: str | None = None
    ) -> RobustInterval:
        """An estimator's interval: equations (6), (7) and (43). ``side`` is its only finite end."""
        directions, model = self.frontier.directions, self.frontier.directions.experiment
        extremes, wider = self.frontier.extremes(point, bound, log), self._noise.stretch(_tail(alpha, side))
        if any(at_risk and math.isinf(bias) for at_risk, bias in zip(_AT_RISK[side], extremes)):
            raise frontiers.no_finite_interval(directions.biasing(point.z))
        least, largest = (float(model.std_error * each) + 0.0 for each in extremes)  # never -0.0
        linear, plain = model.one_step(point.z), model.std_error * point.sd
        bias = max(largest - least, 0.0) / 2
        offset = -(least + largest) / 2 + 0.0 if bias < math.inf else 0.0
        std_error, spread = self._noise.ratio * plain, wider * plain
        reach = wider if self._studentised else 1.0
        if side is None:
            half = spread * criteria.critical_value(reach * bias / spread, alpha)
            ends = linear + offset - half, linear + offset + half
        elif side == "lower":
            ends = linear - reach * largest - criteria.upper_quantile(alpha) * spread, math.inf
        else:
            ends = -math.inf, linear - reach * least + criteria.upper_quantile(alpha) * spread
        critical = min(linear + offset - ends[0], ends[1] - linear - offset) / std_error
        numbers = linear + offset, bias, std_error, ends, critical, (least, largest), offset, alpha
        notes = self._noise.notes(_tail(alpha, side))
        return RobustInterval(*numbers, label, self._target, notes, log, model, point.z)


def _tail(alpha: float, side: str | None) -> float:
    """How often each finite end may miss."""
    return alpha if side in ("lower", "upper") else alpha / 2

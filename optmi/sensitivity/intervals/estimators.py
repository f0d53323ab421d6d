"""The paper's algorithm for one shape of set: choose an estimator, bound its bias, form the interval."""

import math
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.sensitivity import criteria
from optmi.sensitivity.intervals import interval
from optmi.sensitivity.intervals.interval import RobustInterval
from optmi.sensitivity.paths.frontier import (
    BOTH,
    Frontier,
    NoFiniteInterval,
    Point,
    Sides,
    no_finite_interval,
)
from optmi.solvers.log import SolveLog

_LABELS = {
    "length": "shortest",
    "mse": "least mean squared error",
    "lower": "best lower end",
    "upper": "best upper end",
}
_AT_RISK: dict[str | None, Sides] = {None: BOTH, "lower": (0, 1), "upper": (1, 0)}
"""The biases that an interval must allow for: a lower end fails only when the estimate is too high."""


class Estimators:
    """The intervals under one shape of set, at any bound."""

    def __init__(self, frontier: Frontier, target: str) -> None:
        self.frontier, self._target = frontier, target

    def optimal(
        self,
        bound: float,
        alpha: float,
        criterion: str = "length",
        beta: float = 0.8,
        excess_at: str = "worst",
    ) -> RobustInterval:
        """Section 2.3, Remark 2.4 and section C.5."""
        alpha, log = criteria.level(alpha), SolveLog()
        label = _LABELS[checks.choice("criterion", criterion, criteria.CRITERIA)]
        checks.choice("excess_at", excess_at, ("worst", "zero"))
        if criterion in ("length", "mse"):
            rate = criteria.for_length(alpha) if criterion == "length" else criteria.for_mse
            return self._around(self.frontier.best(rate, bound, log), bound, alpha, label, log)
        rate = criteria.for_modulus(criteria.one_sided_delta(alpha, beta))
        notes: tuple[str, ...] = ()
        if excess_at == "worst":
            try:
                return self._around(self.frontier.best(rate, bound, log), bound, alpha, label, log, criterion)
            except NoFiniteInterval:
                notes = (
                    "Every interval's worst-case excess length is infinite, so this one is best at c = 0.",
                )
        point = self.frontier.best(rate, bound, log, _AT_RISK[criterion])
        return self._around(point, bound, alpha, label, log, criterion, _AT_RISK[criterion], notes)

    def evaluate(self, bound: float, weight: Any, alpha: float, side: str | None) -> RobustInterval:
        """Section 2.1."""
        alpha, side = criteria.level(alpha), checks.choice("side", side, _AT_RISK)
        point = self.frontier.fixed(self.frontier.directions.experiment.of_weight(weight))
        try:
            return self._around(
                point, bound, alpha, "efficient GMM" if weight is None else "GMM", SolveLog(), side
            )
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
            if np.linalg.norm(point.z - kept[-1].z) > 1e-7 * point.sd:
                kept.append(point)
        if len(kept) > 1:
            kept[-1] = points[-1]
        return [self._around(point, bound, alpha, "on the frontier", log) for point in kept]

    def with_bias(self, bound: float, alpha: float, bias: float) -> RobustInterval:
        """Equation (10)."""
        log, frontier = SolveLog(), self.frontier
        unit = frontier.directions.experiment.std_error * bound
        if bound in (0, math.inf):
            point = frontier.best(criteria.for_mse, bound, log)
        else:
            point = frontier.with_bias(bias / unit, log)
        result = self._around(point, bound, alpha, "on the frontier", log)
        if bias < 0 or (result.bias and result.bias > bias + 1e-6 * unit * frontier.reach):
            raise InputError(f"No estimator has a bias of {bias:g} or less. The least is {result.bias:.6g}.")
        return result

    def _around(
        self,
        point: Point,
        bound: float,
        alpha: float,
        label: str,
        log: SolveLog,
        side: str | None = None,
        sides: Sides = BOTH,
        notes: tuple[str, ...] = (),
    ) -> RobustInterval:
        directions = self.frontier.directions
        extremes = self.frontier.extremes(point, bound, log, sides)
        if any(at_risk and math.isinf(bias) for at_risk, bias in zip(_AT_RISK[side], extremes)):
            raise no_finite_interval(directions.biasing(point.z))
        return interval.around(
            directions.experiment,
            point,
            extremes,
            alpha,
            side,
            label=label,
            target=self._target,
            log=log,
            notes=notes,
        )

"""The shortest fixed-length interval under smoothness: Armstrong and Kolesár's problem, for ``Sensitivity``.

The estimates are the moments. The parameters are the effects and a linear trend, and the second differences of the
trend are the misspecification, in a ball of the maximum norm.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from optmi.errors import InputError
from optmi.inputs.clusters import least_level
from optmi.inputs.named import Named
from optmi.linear import answers
from optmi.linear.events.periods import Periods
from optmi.results.projection import Projection
from optmi.results.summary import figure
from optmi.results.tests import Reference, TestResult
from optmi.sensitivity import NormBall, RobustInterval, Sensitivity
from optmi.sensitivity.noise import Noise
from optmi.solvers.formulation import Formulation

_LABEL = "Fixed-length"


class FixedLength:
    """One study's linear estimators, for every bound."""

    def __init__(self, periods: Periods, name: str, solver: Any) -> None:
        size, before = len(periods.names), periods.before
        time = np.delete(np.arange(size + 1) - before, before)
        self._name, self._ball = name, NormBall(np.linalg.pinv(periods.differences(2)), 1.0, math.inf)
        if periods.clusters <= before + 2:
            raise InputError(
                f"There are too few clusters: {periods.clusters:g}. The fixed-length interval fits its weights to the "
                f"variance of {before} earlier periods, and needs more than {before + 2}. Use method='hybrid'."
            )
        self._noise = Noise(periods.clusters - 1, before - 1)  # the second group's mean takes a cluster
        try:
            self._sensitivity = Sensitivity(
                jacobian=-np.column_stack([np.eye(size)[:, before:], time]),
                variance=periods.root @ periods.root.T,
                gradient=[*periods.weights, 0.0],
                moments=periods.estimates,
                estimate=0.0,
                n=1,
                clusters=self._noise.G,
                solver={"bias-variance": solver},
                target=name,
            )
        except InputError:
            raise InputError(
                "The fixed-length interval needs a variance that is not singular, and this one is, as with fewer "
                "clusters than periods. Use method='hybrid', which takes it."
            ) from None

    def test(self, value: float, bound: float, alpha: float) -> TestResult:
        """The distance from the estimate in standard errors, against a normal shifted by the worst-case bias."""
        best = self._optimal(bound, alpha)
        statistic, shift = abs(best.estimate - value) / best.std_error, best.bias / best.std_error

        def excess(level: float) -> float:
            wider = self._noise.stretch(level / 2)
            return float(ndtr((shift - statistic) / wider) + ndtr((-shift - statistic) / wider)) - level

        reference = Reference(best.critical_value, least_level(excess))
        reject = not best.interval[0] <= value <= best.interval[1]
        notes = (*_notes(best), "The p-value keeps that estimator, which is the best one at this level.")
        theta = Named({self._name: value})
        return TestResult(theta, _LABEL, alpha, statistic, reject, reference, notes, solves=best.solves)

    def project(self, bound: float, alpha: float) -> Projection:
        """The interval."""
        best = self._optimal(bound, alpha)
        return answers.projection([best.interval], self._name, _LABEL, alpha, _notes(best), best.solves)

    def breakdown(self, null: float, alpha: float) -> float:
        """The least bound at which the interval holds a value."""
        return self._sensitivity.breakdown(self._ball, null, alpha)

    def formulation(self, bound: float) -> Formulation:
        """The program for the estimator of the 95% interval."""
        return self._sensitivity.formulation("bias-variance", ball=self._ball.with_bound(bound))

    def _optimal(self, bound: float, alpha: float) -> RobustInterval:
        return self._sensitivity.optimal(self._ball.with_bound(bound), alpha)


def _notes(best: RobustInterval) -> tuple[str, ...]:
    said = (
        f"The estimate, net of the trend that the earlier periods show, is {figure(best.estimate)}, with a standard "
        f"error of {figure(best.std_error)} and a bias of at most {figure(best.bias)}."
    )
    return said, *best.notes

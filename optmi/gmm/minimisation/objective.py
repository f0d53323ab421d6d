"""One criterion to minimise, and the outcome of one local search."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optmi.gmm.geometry import Metric
from optmi.gmm.sample.base import Mean, Moments
from optmi.inputs.checks import Array


@dataclass(frozen=True, eq=False)
class Objective:
    """The squared length of ``root @ mean(theta)``, where root' root is the weight: (4.2), (4.3), (5.1) or (5.2).

    Attributes:
        where: Which step of which draw this is, for messages.
        fixed_metric: The sample's metric, in which a resample's search measures its steps. The sample's own search
            has none yet, and makes one at each point.
    """

    moments: Moments
    mean: Mean
    root: Array
    where: str = ""
    fixed_metric: Metric | None = None

    def residual(self, point: Array) -> Array:
        return self.root @ self.mean.value(point)

    def value(self, point: Array) -> float:
        return square(self.residual(point))

    def metric(self, point: Array, jacobian: Array | None = None) -> Metric:
        """Pass the ``jacobian`` at this point if it is at hand."""
        if self.fixed_metric is not None:
            return self.fixed_metric
        jacobian = self.mean.expansion(point).jacobian if jacobian is None else jacobian
        return self.moments.metric(point, jacobian)

    def whitener(self, point: Array) -> Array:
        return self.moments.whitener(point) if self.fixed_metric is None else self.fixed_metric.whitener

    def whitened_root(self, whitener: Array) -> Array:
        """The root for the whitened moments. Its singular values say how even the weight is."""
        return np.asarray(np.linalg.solve(whitener.T, self.root.T).T, dtype=float)


class Search(NamedTuple):
    """Where one local search ended, and the criterion's value there."""

    start: Array
    point: Array
    value: float
    failure: str = ""  # empty at a local minimum
    unidentified: tuple[str, ...] = ()  # the parameters that the moments do not pin down there
    iterations: int = 0

    @property
    def regular(self) -> bool:
        return not self.failure and not self.unidentified


def square(residual: Array) -> float:
    """The squared length, or infinity where there is none."""
    value = float(residual @ residual)
    return value if np.isfinite(value) else np.inf

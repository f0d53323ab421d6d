"""The law of a statistic that weighs some moments' sums by their own variance, as J and Anderson and Rubin's do.

With that variance estimated from few parts the statistic is Hotelling's, and far above a chi-square.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from optmi.gmm.adjusted import fixed_b, leverage
from optmi.gmm.adjusted.partitions import Layout
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.geometry import on_bounds
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs.checks import Array
from optmi.inputs.clusters import hotelling_quantile, hotelling_tail

RIDGE = 1e-11  # of a variance's trace, so that a direction in which no part varies is no obstacle


class Hotelling(NamedTuple):
    """The law of m' S^-1 m, for ``size`` sums whose S has so many degrees of ``freedom`` and this mean ``ratio``."""

    size: int
    freedom: float
    ratio: float = 1.0

    @property
    def spare(self) -> float:
        """The F law's second degrees of freedom. Without any, no statistic is large enough."""
        return self.freedom - self.size + 1

    def critical(self, alpha: float) -> float:
        with np.errstate(divide="ignore", over="ignore"):
            return (
                hotelling_quantile(self.size, self.freedom, alpha) / self.ratio if self.spare > 0 else np.inf
            )

    def tail(self, statistic: float) -> float:
        return hotelling_tail(self.size, self.freedom, statistic * self.ratio) if self.spare > 0 else 1.0


def variances(layout: Layout, values: Array) -> Array:
    """Those of the sums of (m, units) values whose mean is zero in every unit.

    The parts' sums are centred alike, whatever their sizes. Centring by size would shrink the large parts' too much.
    """
    sums = [each.of_units(values) for each in layout.partitions]
    found = np.array(layout.variances([each - each.mean(axis=1, keepdims=True) for each in sums]))
    return found + RIDGE * np.trace(found[-1]) * np.eye(len(values))


def statistic(sums: Array, variances: Array) -> float:
    """The least m' S^-1 m, of the variances that are positive definite."""
    values, vectors = np.linalg.eigh(variances)
    usable = values[:, 0] > 0
    return float(((sums @ vectors[usable]) ** 2 / values[usable]).sum(axis=1).min(initial=np.inf))


def law(layout: Layout, estimate: Estimate, values: Array, fitted: Array, tested: Array) -> Hotelling:
    """The law for these (q, units) values, which come from the residuals of a fit.

    ``fitted`` and ``tested`` are orthonormal combinations of a formula's instruments: those that the residuals are
    orthogonal to, and those that the values multiply them by. For a function, only their number counts.
    """
    laws, moments = [], estimate.moments
    for partition in layout.partitions[:2]:
        kept = 1 - len(fitted) / moments.units.rows
        if isinstance(moments, LinearMoments):
            kept = leverage.kept(moments, partition, estimate.point, fitted, tested)
        freedom = partition.count * kept - 1
        laws.append(Hotelling(len(values), freedom, freedom / partition.count))
    found = min(laws)
    if serial := layout.serial:
        even = np.full((1, values.shape[1]), 1 / values.shape[1])
        whitened = np.linalg.pinv(np.linalg.qr(values.T, mode="r")).T @ (
            values - values.mean(axis=1, keepdims=True)
        )
        ratio, most = fixed_b.bias(serial, whitened, even, even)
        return Hotelling(
            len(values), min(fixed_b.freedom(serial, even[0], found.freedom), most), found.ratio * ratio
        )
    return found


def overidentification(estimate: Estimate, layout: Layout) -> tuple[float, Hotelling]:
    """The J statistic of an efficient estimate, with ``variances``, and its law. One on a bound counts as fixed."""
    moments, before = estimate.moments, estimate.path.steps[-2]
    at = estimate.batch.mean(0).expansion(estimate.point)
    free, whitener = ~on_bounds(moments.box, estimate.point), estimate.metric.whitener
    frame = estimate.metric.frame(at.jacobian[None], whitener[None], ~free[None]).image[0]
    fitted, tested = np.split(linalg.svd(frame)[0].T, [free.sum()])
    values = tested @ whitener @ moments.at(before.points[0])
    sums = moments.units.rows * tested @ whitener @ at.mean
    return statistic(sums, variances(layout, values)), law(layout, estimate, values, fitted, tested)

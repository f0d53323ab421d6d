"""The adjusted variance of any target, and its degrees of freedom."""

from functools import cached_property

import numpy as np

from optmi.gmm.adjusted import fixed_b
from optmi.gmm.adjusted.jackknife import Jackknife
from optmi.gmm.adjusted.leverage import Leverage, OfFormula, OfFunction
from optmi.gmm.adjusted.partitions import LIGHT, Layout
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.geometry import INVOLVED, Mask
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs.checks import Array
from optmi.resampling.blas import one_thread

SKEWED = 24  # a squared skewness, times the parts, that normal moves pass in one sample of twenty
MOST_SKEWED = 0.25  # past this the expansion overshoots: five lognormal rows need about 2 degrees of freedom


class AdjustedVariance:
    """``slopes`` are the targets' (targets, d) gradients, in the metric's coordinates."""

    def __init__(self, estimate: Estimate, layout: Layout) -> None:
        self._estimate, self._layout = estimate, layout

    def lost(self, slopes: Array) -> Mask:
        """Which targets are not identified once some one part is left out. That needs no jackknife."""
        return np.linalg.norm(slopes @ self._lost, axis=1) > INVOLVED * np.linalg.norm(slopes, axis=1)

    def errors(self, slopes: Array) -> Array:
        variances = ((slopes @ self._variances) * slopes).sum(axis=2).max(axis=0)
        usable = ~self.lost(slopes)
        if self._layout.serial:
            for at in np.flatnonzero(usable & (variances > 0)):
                variances[at] /= self._with_kernel(slopes[at])[0]
        return np.where(usable, np.sqrt(np.maximum(variances, self._leverages[0].floors(slopes))), np.nan)

    def freedom(self, slopes: Array) -> Array:
        found = np.where(self.lost(slopes), np.nan, np.inf)
        for at in np.flatnonzero(slopes.any(axis=1) & np.isinf(found)):
            for partition, leverage, moves in zip(self._layout.partitions[:2], self._leverages, self._moves):
                shares, own = leverage.shares(slopes[at])
                own = np.clip(own, 1.0, partition.count - 1)
                if serial := self._layout.serial:
                    own = min(fixed_b.freedom(serial, shares, own), self._with_kernel(slopes[at])[1])
                found[at] = np.clip(1 / (1 / own + _skewness(slopes[at] @ moves, shares)), 1.0, found[at])
        return found

    def principal(self, slopes: Array) -> tuple[Array, Array]:
        """Uncorrelated combinations of some targets: the matrix that makes the targets of them, and their slopes.

        An error is not quite a quadratic form with a kernel or two-way clusters. A covariance is made from these
        combinations' errors, and they do not depend on how the targets are written.
        """
        span, factor = np.linalg.qr(slopes.T)
        vectors = np.linalg.eigh(span.T @ self._variances[0] @ span)[1]
        return factor.T @ vectors, (span @ vectors).T

    def _with_kernel(self, slope: Array) -> tuple[float, float]:
        serial = self._layout.serial
        assert serial is not None
        return fixed_b.bias(
            serial, slope[None] @ self._moves[0], *self._leverages[0].fitted(slope, serial.chronology.order)
        )

    @cached_property
    @one_thread()
    def _leverages(self) -> list[Leverage]:
        moments, metric, point = self._estimate.moments, self._estimate.metric, self._estimate.point
        if isinstance(moments, LinearMoments):
            return [OfFormula(moments, metric, partition, point) for partition in self._layout.partitions]
        return [OfFunction(self._jackknife, partition, metric) for partition in self._layout.partitions]

    @cached_property
    def _jackknife(self) -> Jackknife:
        return Jackknife(self._estimate)

    @cached_property
    @one_thread()
    def _moves(self) -> list[Array]:
        moves = self._jackknife.moves
        return [each.scale @ moves(part) for each, part in zip(self._leverages, self._layout.partitions)]

    @cached_property
    @one_thread()
    def _variances(self) -> Array:
        return np.array(self._layout.variances(self._moves))

    @cached_property
    def _lost(self) -> Array:
        directions = np.hstack([each.lost for each in self._leverages])
        return directions / np.linalg.norm(directions, axis=0)


def _skewness(moves: Array, shares: Array) -> float:
    """What plainly skewed errors add to one over the degrees of freedom.

    In the Edgeworth expansion of the absolute t statistic, the estimate's squared skewness counts 0.9 times as much as
    that, at 5%. It is read off the moves themselves. A few large parts cannot show theirs, so it is also read off
    all the moves, put on one scale.
    """
    found = 0.0
    for scale in (1.0, shares + np.median(shares[shares > LIGHT / len(shares)])):
        squares, even = moves**2 / scale, shares / scale
        even /= even.sum()
        if total := squares.sum():
            skewness = (squares / total) @ (moves / np.sqrt(scale * total))
            if skewness**2 > SKEWED * even**2 @ even:
                found = max(found, 0.9 * float(skewness * (shares @ shares**0.5) / (even @ even**0.5)) ** 2)
    return min(found, MOST_SKEWED)

"""How strongly a formula's excluded instruments move its endogenous regressors."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from optmi.gmm.geometry import Mask
from optmi.gmm.sample.base import Batch
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs.checks import Array

SPANNED = 100  # a first-stage residual within so many times rounding error makes a regressor an instrument
SINGULAR = 1e-12  # an eigenvalue of a variance, relative to the largest, that is rounding error
# The effective F tests, at this level, that the bias is over this share of its worst case.
LEVEL, BIAS = 0.05, 0.1
RULE_OF_THUMB = 10.0  # Staiger and Stock's, for the conditional F, which has no robust critical values
BIASED = 0.5  # standard errors, which make a 5% test one of 8%


class Strength(NamedTuple):
    """One endogenous regressor's row. ``statistic`` is NaN where its variance is singular.

    ``bias`` is Nagar's, of 2SLS and in its standard errors. It is 0 where it could not pass ``BIASED``.
    """

    partial_r2: float
    statistic: float
    threshold: float
    bias: float

    @property
    def weak(self) -> bool:
        return not self.statistic > self.threshold


def roles(moments: LinearMoments) -> tuple[Mask, Array, Array]:
    """Which regressors are exogenous; and bases of what they span of the instruments, and of what they leave."""
    others = ~np.isin(moments.box.free, moments.names)
    (fitted, residuals), inside = moments.first_stage(others), ~others
    noise = np.average(residuals**2, axis=1, weights=moments.units.weights)
    inside[others] = noise <= (SPANNED * moments.collinear) ** 2 * (fitted[:, others] ** 2).sum(axis=0)
    included, excluded = np.split(linalg.qr(fitted[:, inside])[0].T, [inside.sum()])
    return inside, included, excluded


def first_stage(batch: Batch, point: Array) -> dict[str, Strength]:
    """Each endogenous regressor's strength, under the fit's own weights, clusters, kernel and absorbed effects."""
    moments = batch.moments
    assert isinstance(moments, LinearMoments)
    inside, _, excluded = roles(moments)
    fitted, residuals = moments.first_stage(~inside)
    slopes = excluded @ fitted[:, ~inside]

    def variance(residual: Array) -> Array:
        parts = [(excluded[None], moments.times_instruments(residual))]
        return batch.covariance(parts).matrix[0] / moments.units.rows

    found = {}
    for at, name in enumerate(np.array(moments.box.free)[~inside].tolist()):
        mix = _unexplained(slopes, at)
        slope, residual = slopes @ mix, mix @ residuals
        partial = slope @ slope / (slope @ slope + np.average(residual**2, weights=moments.units.weights))
        own = variance(residual)
        bias = (len(slope) - len(mix) - 1) * np.sqrt(np.trace(own) / (slope @ slope) / len(slope))
        if (
            bias > BIASED
        ):  # so far, at its worst: it is in proportion to the correlation of the two errors' moments
            error = moments.residual(point)
            error *= np.sqrt(np.trace(own) / np.trace(variance(error)))
            bias *= abs(np.trace(variance(residual + error)) / np.trace(own) / 2 - 1)
        test = _effective if len(mix) == 1 else _conditional
        found[name] = Strength(float(partial), *test(slope, own, len(mix)), bias if bias > BIASED else 0.0)
    return found


def name_of(strengths: dict[str, Strength]) -> str:
    return "effective F" if len(strengths) == 1 else "conditional F"


def on_weakness(strengths: dict[str, Strength]) -> str:
    """A sentence on the regressors whose instruments are weak, or too many for their strength. Empty without any."""
    weak = [
        f"{name!r} ({name_of(strengths)} {each.statistic:.3g}, "
        + (f"against {each.threshold:.3g})" if each.weak else "too little for so many)")
        for name, each in strengths.items()
        if each.weak or each.bias
    ]
    unknown = any(np.isnan(each.statistic) for each in strengths.values())
    return f"The instruments {'may be' if unknown else 'are'} weak for {', '.join(weak)}." if weak else ""


def _unexplained(slopes: Array, at: int) -> Array:
    """The combination of the regressors that is this one less its 2SLS fit on the others."""
    lengths = np.linalg.norm(slopes, axis=0)
    others = np.linalg.lstsq(np.delete(slopes / lengths, at, axis=1), slopes[:, at])[0]
    return np.insert(-others / np.delete(lengths, at), at, 1.0)


def _effective(slope: Array, variance: Array, regressors: int) -> tuple[float, float]:
    """Montiel Olea and Pflueger's (2013) effective F, and their simplified critical value for 2SLS."""
    values, x = np.linalg.eigvalsh(variance), 1 / BIAS
    total = values.sum()
    df = total**2 * (1 + 2 * x) / (values @ values + 2 * x * total * values[-1])
    return float(slope @ slope / total), float(special.chndtrix(1 - LEVEL, df, x * df) / df)


def _conditional(slope: Array, variance: Array, regressors: int) -> tuple[float, float]:
    """Sanderson and Windmeijer's (2016) conditional F, from the robust Wald statistic."""
    values, vectors = np.linalg.eigh(variance)
    if values[0] <= SINGULAR * values[-1]:
        return np.nan, RULE_OF_THUMB
    return float(((slope @ vectors) ** 2 / values).sum() / (len(slope) - regressors + 1)), RULE_OF_THUMB

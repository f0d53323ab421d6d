"""Notes on constant moments, and on heavy tails that cost a test its power."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from optmi.inequalities.a_star.draw import Attained
from optmi.inequalities.method import Method
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs import checks
from optmi.resampling.draws import quantile
from optmi.results.summary import figure
from optmi.solvers.log import SolveLog

ABSURD = 2.0  # times the most that normal draws could give, on the scale of a t value


def failing(sample: Sample, at: Snapshot) -> list[str]:
    """The moments that are constant and negative."""
    return [sample.names[j] for j in np.flatnonzero(at.constant & (at.level < 0))]


def constant_moments(sample: Sample, at: Snapshot) -> tuple[dict[str, int], tuple[str, ...]]:
    """The count of the constant moments that hold, and a note on those that fail."""
    if not at.degenerate:
        return {}, ()
    broken = failing(sample, at)
    holding = int((at.constant & (at.level >= 0))[: sample.declared].sum())
    note = f"The moment {checks.listing(broken)} is constant and negative, so the test rejects."
    return {"constant moments left out": holding} if holding else {}, (note,) if broken else ()


def heavy_tails(method: Method, points: Sequence[Snapshot], where: str) -> tuple[str, ...]:
    """Say if, at any of these thetas, a few resamples drive the critical value far past what normal draws allow."""
    if not method.studentizes or method.sample.units.normal:
        return ()
    k, alpha = len(method.columns), method.alpha
    z = -special.ndtri(alpha / (2 * k))
    # A sum of squares has its highest quantile if the moments are independent, or else if they are all the same.
    squares = max(special.chdtri(k, alpha), k * special.chdtri(1, alpha))
    limit, power = (z, 1) if method.statistic.power == 1 else (squares, 2)
    for at in points:
        heavy = np.mean(np.abs(at.studentized[method.columns]) > ABSURD * z, axis=1) > alpha / k
        value = method.compare(at, SolveLog())[1] if heavy.any() else 0.0
        if value > ABSURD**power * limit:
            names = checks.listing([method.sample.names[j] for j in method.columns[heavy]])
            return (
                f"The critical value of {method.label} is {figure(value)} {where}, and normal draws could not give "
                f"much over {figure(limit)}. A few extreme {method.sample.units.kind}s dominate the moment {names}, "
                "and resamples that miss them have almost no variance. The test has little power there. Compare "
                "method='gms' under resampling='normal', or method='sn2s'; or rescale or trim those moments.",
            )
    return ()


def heavy_bound(sample: Sample, draws: Sequence[Attained], alpha: float) -> tuple[str, ...]:
    """Say if resamples put the index's upper bound far past where normal draws would, and name the moments."""
    value = quantile(-np.array([each.value for each in draws]), alpha)
    limit = -special.ndtri(alpha / (2 * len(sample.names)))
    if value < ABSURD * limit:
        return ()
    names = checks.listing(
        sample.names[j] for j in sorted({each.branch for each in draws if -each.value >= value})
    )
    return (
        f"The critical value behind the upper bound is {figure(value)} standard errors, where about {figure(limit)} "
        f"is usual. A few {sample.units.kind}s dominate the variance of the moment {names}, so its standardised mean "
        "swings widely between resamples, and the bound says little.",
    )

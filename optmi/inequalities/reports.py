"""The sentences that tell a reader how a result came about, and what to be careful of."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from optmi.inequalities.a_star.draw import Attained
from optmi.inequalities.index import Index
from optmi.inequalities.method import Method
from optmi.inequalities.method import repairs as repairs
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.events import UNSEEN
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs import checks
from optmi.inputs.named import Named
from optmi.resampling.draws import quantile
from optmi.results.summary import figure
from optmi.solvers.log import SolveLog

ABSURD = 2.0  # times the most that normal draws could give, on the scale of a t value
MOST_NAMES = 40


def counts(found: Mapping[str, int], unfinished: int) -> Named[int]:
    """A result's ``counts``, with the number of draws whose search stopped before it had come to rest."""
    return Named(
        dict(found) | ({"draws with an unfinished search": unfinished} if unfinished else {}), "count"
    )


def notes(sample: Sample, counts: Mapping[str, int]) -> tuple[str, ...]:
    """The data behind a result, and what was dropped or repaired."""
    units, rows = sample.units, sample.function.n
    grouped = {"cluster": f" in {units.count:,} clusters", "block": f" in blocks of {round(rows / units.n)}"}
    moments = f"{sample.inequalities:,} inequalities" + (
        f" and {sample.equalities:,} equalities" if sample.equalities else ""
    )
    found = [f"Based on {rows:,} rows{grouped.get(units.kind, '')} and {moments}."]
    found += [f"{phrase[0].upper()}{phrase[1:]}: {count:,}." for phrase, count in counts.items() if count]
    if not sample.exact:
        found.append(f"The moments are solved numerically, because {sample.reason}.")
    rare = (
        f"These moments rest on few events: {checks.listing(sample.rare, MOST_NAMES)}. Each has the variance of up to "
        f"{UNSEEN} more events added, so that an outcome which was not seen is not taken to be impossible."
    )
    return (rare, " ".join(found)) if sample.rare else (" ".join(found),)


def unfinished_note(count: int, draws: int, what: str, consequence: str) -> tuple[str, ...]:
    """How far the draws whose search did not finish could move a result, if there are any."""
    note = (
        f"In {count:,} of the {draws:,} draws for {what}, the search spent its steps or its solvers failed. Those "
        f"draws are kept, with the least value found. If each were as low as a survey of theta allows, {consequence}. "
        "A higher effort= gives each draw more starts."
    )
    return (note,) if count else ()


def index_notes(index: Index) -> tuple[str, ...]:
    """A warning if the searches for the index disagree."""
    if index.confirmed:
        return ()
    if index.space.blurred(index.point):
        return (
            "The searches disagree: the parameters are so nearly collinear that rounding hides differences of fit. "
            "Centre the regressors, such as calendar years.",
        )
    if not index.complete:
        return (
            "The searches disagree: the moments have more separate minima than were searched, so a lower index or "
            "a wider interval may exist. Narrower ranges for the parameters help.",
        )
    return (
        f"The searches disagree: no two of {index.starts} starts confirmed the best fit, so a better one may exist. "
        "Narrower ranges for the parameters help, and so does fit(effort=4).",
    )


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

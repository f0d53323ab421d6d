"""The sentences and the table that the summaries of a fit and of its bootstrap share."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from optmi.errors import OptmiError
from optmi.gmm.dependence.serial import Serial
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.estimation.first_stage import name_of
from optmi.gmm.estimation.specification import Specification
from optmi.gmm.estimation.variance import COV_TYPES
from optmi.gmm.intervals.hypothesis import GMMTest
from optmi.gmm.sample.linear import LinearMoments
from optmi.results.summary import Column, figure, percent

_VARIANCES = {
    "adjusted": "Jackknife",
    "mr": "Misspecification-robust",
    "hall-inoue": "Hall-Inoue",
    "conventional": "Conventional",
}


def title(estimate: Estimate) -> str:
    moments = estimate.moments
    if isinstance(moments, LinearMoments) and len(moments.names) == len(
        moments.box.free
    ):  # no weight matters
        least_squares = "OLS" if moments.units.weights is None else "WLS"
        return least_squares if set(moments.names) == set(moments.box.free) else "2SLS"
    if estimate.steps == 1:
        return "2SLS" if estimate.two_stage else "One-step GMM"
    return "Two-step GMM" if estimate.steps == 2 else f"Iterated GMM ({len(estimate.path.steps)} steps)"


def setting(model: Specification, estimate: Estimate, cov_type: str) -> str:
    """The model, the data and the variance."""
    formula = f"{model.formula}. " if model.formula else ""
    rows = "rows" if model.units.weights is None else "weighted rows"
    dependence, center = estimate.batch.scheme
    sentences = [
        f"{formula}{model.units.rows:,} {rows}{model.in_clusters}; moments: {len(model.source.names)}; parameters: "
        f"{len(model.source.box.free)}. The standard errors are {COV_TYPES[cov_type]}{dependence.words}."
    ]
    if not center:
        sentences.append("The efficient weight is not centred.")
    if model.effects:
        absorbed = ", ".join(f"{name} ({levels:,} levels)" for name, levels in model.effects.levels.items())
        sentences.append(f"Absorbed: {absorbed}.")
    sentences += [f"{name.capitalize()}: {count:,}." for name, count in model.left_out.items() if count]
    return " ".join(sentences)


def column(fit: Any, alpha: float) -> Column:
    """A fit or a bootstrap in a table. A fact that does not apply to it is empty."""
    estimate, model = fit._estimate, fit._lazy.model
    strengths, dependence = estimate.strengths, estimate.batch.scheme.dependence
    try:
        j_test = fit._fit.j_test()
    except OptmiError:  # a one-step fit stands even where the efficient step fails
        j_test = None
    own = "t" if fit.cov_type == "adjusted" else "Normal"
    facts = {
        "Method": title(estimate),
        "Confidence level": percent(alpha),
        "Standard errors": _VARIANCES[fit.cov_type],
        "HAC bandwidth": f"{dependence.bandwidth:.3g} ({dependence.kernel.name})"
        if isinstance(dependence, Serial)
        else "",
        "Critical values": own if fit._fit is fit else "Bootstrap",
        "Observations": figure(model.units.rows),
        "Clusters": " and ".join(re.findall(r"([\d,]+) clusters", model.in_clusters)),
        "Fixed effects": ", ".join(model.effects.levels) if model.effects else "",
        "J p-value": f"{j_test.pvalue:.3f}" if j_test and j_test.df else "",
        f"First-stage {name_of(strengths)}": ", ".join(
            f"{each.statistic:.1f}" for each in strengths.values()
        ),
    }
    return Column(fit.summary_frame(alpha)[["estimate", "std_error", "lower", "upper"]], facts, fit.notes)


def first_stage(estimate: Estimate) -> pd.DataFrame:
    """The first stage as it is printed, which is empty if there is none."""
    strengths = estimate.strengths
    rows = [
        [each.partial_r2, f"{each.statistic:.2f}", f"{each.threshold:.2f}"] for each in strengths.values()
    ]
    columns = ["partial R2", name_of(strengths), "weak below"]
    return pd.DataFrame(rows, pd.Index(list(strengths), name="First stage"), columns)


def for_print(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    ends = {end: f"{percent(alpha)} {end}" for end in ("lower", "upper")}
    shown = table.assign(pvalue=table["pvalue"].map("{:.4f}".format), t=table["t"].map("{:.2f}".format))
    return shown.rename(columns={"std_error": "std. error", "pvalue": "p-value", **ends})


def j_sentence(j_test: Callable[[], GMMTest], cov_type: str) -> str:
    try:
        test = j_test()
    except OptmiError as error:  # a one-step fit stands even where the efficient step fails
        return f"There is no J test. {error}"
    if not test.df:
        return "The model is exactly identified, so there is no J test."
    found = f"J test: {figure(test.statistic)}, {test._law}, p-value {test.pvalue:.4f}."
    if test.reject:
        found += " The moments are rejected at 5%, so the estimand is a pseudo-true value that depends on the weight."
        if cov_type == "conventional":
            found += " Conventional standard errors are then invalid: use the default."
    return found

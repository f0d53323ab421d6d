"""The summaries and the picture of a fit and its bootstrap."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.errors import OptmiError
from optmi.gmm import weights
from optmi.gmm.inference import Law
from optmi.gmm.percentile import BootstrapLaw
from optmi.resampling.draws import quantile
from optmi.results import plots
from optmi.results.summary import Summary, figure, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from optmi.gmm.bootstrap import GMMBootstrap
    from optmi.gmm.fit import GMMFit

USUAL_ALPHA = 0.05  # the level at which notes quote critical values
HEAVY = 3  # a bootstrap critical value of this many times the normal one gets a note

_VARIANCES = {"mr": "misspecification-robust", "hall-inoue": "Hall-Inoue", "conventional": "conventional"}
_METHODS = {"mr": "Misspecification-robust", "hall-horowitz": "Hall-Horowitz", "brown-newey": "Brown-Newey"}
_RULES = {
    "resamples with a constant moment": "a moment was constant, and took the sample's variance and no correlation",
    "resamples with the sample's weight": "the weight matrix was singular, and the sample's took its place",
    "resamples with an unidentified parameter": "a parameter was not identified, and the rest were fitted",
    "resamples on a bound": "the estimate lay on a bound, so no critical value is below the normal one",
    "resamples that did not settle": "the iteration did not settle",
    "resamples without a minimum": "no search found a minimum (see .solves.failures)",
}


def fit_summary(fit: "GMMFit", alpha: float, targets: Any) -> Summary:
    table = _headed(fit.summary_frame(alpha, targets=targets), alpha)
    parts = [_setting(fit, fit.cov_type), table, _j_sentence(fit, fit.cov_type == "conventional")]
    return Summary(_title(fit), [*parts, *fit.notes, fit.solves.sentence()])


def bootstrap_summary(bootstrap: "GMMBootstrap", alpha: float, kind: str, targets: Any) -> Summary:
    fit, table = bootstrap._fit, _headed(bootstrap.summary_frame(alpha, kind, targets=targets), alpha)
    shape = f"one-sided ({kind})" if kind in ("lower", "upper") else kind
    how = f"The p-values and the {shape} percentile-t intervals come from {bootstrap.draws:,} resamples."
    parts = [
        f"{_setting(fit, bootstrap.cov_type)} {how}",
        table,
        _j_sentence(fit, bootstrap.cov_type == "conventional"),
    ]
    heading = f"{_title(fit)}: {_METHODS[bootstrap.method]} bootstrap"
    return Summary(heading, [*parts, *bootstrap.notes, bootstrap.solves.sentence()])


def draw_notes(bootstrap: "GMMBootstrap", law: BootstrapLaw) -> list[str]:
    counts = bootstrap.counts
    found = [
        f"In {counts[name]:,} of {bootstrap.draws:,} resamples {rule}."
        for name, rule in _RULES.items()
        if counts[name]
    ]
    if counts["resamples without a minimum"]:
        estimate = bootstrap._estimate
        found += filter(
            None, [weights.unevenness(estimate.moments, estimate.stepper.roots[0], estimate.point)]
        )
    if law.undefined.any():
        found.append(undefined_note(law, bootstrap._parameters.labels))
    found += _heavy_tails(law, bootstrap._parameters.labels)
    if bootstrap.method == "mr" and bootstrap.cov_type == "conventional":
        found.append(
            "With conventional standard errors this bootstrap has no refinement. Fit with cov_type='mr'."
        )
    return found


def undefined_note(law: BootstrapLaw, labels: Sequence[str]) -> str:
    counts, draws = law.undefined.sum(axis=0), len(law.undefined)
    counted = [f"{count:,} for {label!r}" for label, count in zip(labels, counts) if count]
    note = (
        f"Of {draws:,} resamples, some give no t statistic: {', '.join(counted[:8])}"
        f"{' and others' * (len(counted) > 8)}. Each counts as the most extreme draw, which lengthens the interval."
    )
    if draws * USUAL_ALPHA < 1:
        return note
    at = int(counts.argmax())
    least = quantile(np.nan_to_num(np.abs(law.ratios[:, at])), USUAL_ALPHA)
    note += (
        f" For {labels[at]!r} the symmetric {percent(USUAL_ALPHA)} critical value is "
        f"{law.critical(0, USUAL_ALPHA)[at]:.2f}. Were they the least extreme, it would be {least:.2f}."
    )
    if counts[at] > draws * USUAL_ALPHA:
        note += " They are so many that the true one could also be larger."
    return note


def _heavy_tails(law: BootstrapLaw, labels: Sequence[str]) -> list[str]:
    if len(law.ratios) * USUAL_ALPHA < 1:
        return []
    critical, normal = law.critical(0, USUAL_ALPHA), Law(1).critical(0, USUAL_ALPHA)[0]
    heavy = [
        f"{label!r} ({value:.3g})"
        for label, value in zip(labels, critical)
        if HEAVY * normal < value < np.inf
    ]
    if not heavy:
        return []
    return [
        f"The symmetric {percent(USUAL_ALPHA)} critical value is far above the normal {normal:.2f} for "
        f"{', '.join(heavy[:8])}. Such an estimate rests on few rows or clusters, or is weakly identified: its "
        "standard error says little."
    ]


def plot_ratios(law: BootstrapLaw, label: str, alpha: float, ax: "Axes | None") -> "Axes":
    ax, ratios = plots.axes(ax), law.ratios[:, 0][np.isfinite(law.ratios[:, 0])]
    marks = {"bootstrap": float(law.critical(0, alpha)[0]), "normal": float(Law(1).critical(0, alpha)[0])}
    reach = max(4.0, *np.quantile(np.abs(ratios), [0.995] if len(ratios) else []), 0.0)
    grid, edges = np.linspace(-reach, reach, 300), np.linspace(-reach, reach, 51)
    heights = np.full(len(ratios), 1 / (len(law.ratios) * (edges[1] - edges[0])))
    ax.hist(np.clip(ratios, -reach, reach), edges.tolist(), weights=heights, alpha=0.5, label="bootstrap")
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1.2, label="normal")
    for (name, value), colour in zip(marks.items(), ("C0", "black")):
        ax.axvline(-value, color=colour, linestyle="--", linewidth=1)
        ax.axvline(
            value, color=colour, linestyle="--", linewidth=1, label=f"{name} {percent(alpha)}: {value:.2f}"
        )
    ax.set(xlabel=plots.plain(f"t statistic of {label}"), ylabel="density")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _title(fit: "GMMFit") -> str:
    if fit._estimate.steps == 1:
        return "2SLS" if fit._estimate.two_stage else "One-step GMM"
    return "Two-step GMM" if fit.steps == 2 else f"Iterated GMM ({fit.iterations} steps)"


def _setting(fit: "GMMFit", cov_type: str) -> str:
    model, units = fit._model, fit._model._units
    rows = f"{units.rows:,} {'weighted ' * (units.weights is not None)}rows"
    rows += "" if units.codes is None else f" in {units.count:,} clusters"
    left_out = "".join(f" {name.capitalize()}: {count:,}." for name, count in fit.counts.items() if count)
    return (
        f"{f'{model.formula}. ' if model.formula else ''}{rows}; moments: {len(model.moment_names)}; parameters: "
        f"{len(model._box.free)}. The standard errors are {_VARIANCES[cov_type]}.{left_out}"
    )


def _headed(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    names = {"std_error": "std. error", "pvalue": "p-value"} | {
        e: f"{percent(alpha)} {e}" for e in ("lower", "upper")
    }
    shown = table.assign(pvalue=table["pvalue"].map("{:.4f}".format), t=table["t"].map("{:.2f}".format))
    return shown.rename(columns=names)


def _j_sentence(fit: "GMMFit", conventional: bool) -> str:
    try:
        test = fit.j_test()
    except OptmiError as error:  # a one-step fit stands even where the efficient step fails
        return f"There is no J test. {error}"
    if not test.df:
        return "The model is exactly identified, so there is no J test."
    found = f"J test: {figure(test.statistic)}, chi-square({test.df}), p-value {test.pvalue:.4f}."
    if test.reject:
        found += " The moments are rejected at 5%, so the estimand is a pseudo-true value that depends on the weight."
        found += " Conventional standard errors are then invalid: use 'mr'." * conventional
    return found

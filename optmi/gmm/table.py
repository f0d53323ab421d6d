"""Several fits side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError, OptmiError
from optmi.gmm.bootstrap.result import GMMBootstrap
from optmi.gmm.estimation.first_stage import name_of
from optmi.gmm.fit import GMMFit
from optmi.gmm.intervals import summaries
from optmi.inputs import checks, vectors
from optmi.results.summary import Summary, figure, percent

Fit = GMMFit | GMMBootstrap


def compare_fits(
    fits: Iterable[Fit] | Mapping[str, Fit],
    *,
    parameters: Iterable[str] | None = None,
    intervals: bool = False,
    alpha: float = 0.05,
) -> Summary:
    """A table for a paper, with a column for each GMM fit or bootstrap.

    Args:
        fits: The results. In a mapping, the keys head the columns. By default they are (1), (2) and so on.
        parameters: The parameters to show, in order. By default all.
        intervals: Whether to show confidence intervals in place of standard errors. A bootstrap changes only those.
        alpha: One minus the intervals' confidence level.

    Returns:
        Text that a notebook shows as HTML. Its ``as_latex()`` gives LaTeX, and its ``parts[0]`` is the DataFrame.
        Each fit's notes follow the table.

    Raises:
        InputError: If there is no fit, one is not from GMM, or no fit has one of the parameters.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> x, z, u = np.random.default_rng(0).standard_normal((3, 200))
        >>> data = {"y": 1 + 2 * x + z + u, "x": x, "z": z}
        >>> fits = [optmi.GMM.from_formula(each, data).fit() for each in ("y ~ 1 + x", "y ~ 1 + x + z")]
        >>> optmi.compare_fits(fits, parameters=["z"]).parts[0].shape
        (6, 2)
    """
    named = _named(fits)
    frames = {label: fit.summary_frame(alpha) for label, fit in named.items()}
    rows: list[tuple[str, tuple[str, ...]]] = []
    for name in _shown(
        parameters, list(dict.fromkeys(name for each in frames.values() for name in each.index))
    ):
        cells = [_cells(frame, name, checks.flag("intervals", intervals)) for frame in frames.values()]
        rows += zip((name, ""), zip(*cells))
    facts = list(map(_facts, named.values()))
    rows += [(name, tuple(each.get(name, "") for each in facts)) for name in _in_order(facts)]
    table = pd.DataFrame([cells for _, cells in rows], [name for name, _ in rows], list(named))
    below = (
        f"{percent(alpha)} intervals are in brackets." if intervals else "Standard errors are in parentheses."
    )
    notes = [f"{label}: {note}" for label, fit in named.items() for note in fit.notes]
    return Summary("GMM estimates", [table, below, *notes])


def _named(fits: Any) -> dict[Any, Fit]:
    if not isinstance(fits, Mapping):
        fits = {f"({at})": fit for at, fit in enumerate(fits if np.iterable(fits) else [fits], 1)}
    if not fits:
        raise InputError("compare_fits needs at least one fit.")
    for label, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(
                f"{label} is a {type(fit).__name__}, and compare_fits takes the results of GMM.fit or of its "
                "bootstrap. For the intervals of other models, use optmi.plot_intervals."
            )
    return dict(fits)


def _shown(parameters: Any, known: list[str]) -> list[str]:
    if parameters is None:
        return known
    asked = [parameters] if isinstance(parameters, str) else parameters
    return [checks.choice("parameter", name, known) for name in vectors.expanded(asked, known)]


def _cells(frame: pd.DataFrame, name: str, intervals: bool) -> tuple[str, str]:
    if name not in frame.index:
        return "", ""
    row = frame.loc[name].map(figure)
    return row["estimate"], f"[{row['lower']}, {row['upper']}]" if intervals else f"({row['std_error']})"


def _facts(fit: Fit) -> dict[str, str]:
    """What stands under the estimates. One that does not apply to a fit is empty."""
    estimate, model = fit._estimate, fit._lazy.model
    strengths = estimate.strengths
    try:
        j_test = fit.j_test()
    except OptmiError:  # a one-step fit stands even where the efficient step fails
        j_test = None
    return {
        "Estimator": summaries.title(estimate),
        "Variance": fit.cov_type + estimate.batch.scheme.dependence.words,
        "Critical values": "bootstrap"
        if isinstance(fit, GMMBootstrap)
        else "t"
        if fit.cov_type == "adjusted"
        else "normal",
        "Rows": figure(model.units.rows),
        "Clusters": model.in_clusters.removeprefix(" in ").removesuffix(" clusters"),
        "Absorbed": ", ".join(model.effects.levels) if model.effects else "",
        "J p-value": f"{j_test.pvalue:.4f}" if j_test and j_test.df else "",
        "First-stage F": ", ".join(f"{each.statistic:.2f}" for each in strengths.values())
        + (f" ({name_of(strengths).removesuffix(' F')})" if strengths else ""),
    }


def _in_order(facts: list[dict[str, str]]) -> list[str]:
    return [name for name in facts[0] if any(each[name] for each in facts)]

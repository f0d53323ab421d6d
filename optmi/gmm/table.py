"""Several fits side by side."""

from collections.abc import Iterable, Mapping

from optmi.errors import InputError
from optmi.gmm.bootstrap.result import GMMBootstrap
from optmi.gmm.fit import GMMFit
from optmi.results.calls import recorded
from optmi.results.summary import Summary
from optmi.results.table import named, side_by_side

Fit = GMMFit | GMMBootstrap


@recorded
def compare_fits(
    fits: Iterable[Fit] | Mapping[str, Fit],
    *,
    parameters: Iterable[str] | None = None,
    intervals: bool = False,
    alpha: float = 0.05,
    digits: int = 4,
    labels: Mapping[str, str] | None = None,
) -> Summary:
    """A regression table, with a column for each GMM fit or bootstrap. ``optmi.table`` takes other results too.

    Args:
        fits: The results. In a mapping, the keys head the columns. By default they are (1), (2) and so on.
        parameters: The parameters to show, in order. By default all.
        intervals: Whether to show confidence intervals in place of standard errors. A bootstrap changes only those.
        alpha: One minus the intervals' confidence level.
        digits: The number of decimals.
        labels: The text to print in place of a parameter's name.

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
    fits = named(fits)
    for label, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(
                f"{label} is a {type(fit).__name__}, and compare_fits takes the results of GMM.fit or of its "
                "bootstrap. For the intervals of other models, use optmi.table."
            )
    return side_by_side("GMM estimates", fits, digits, labels, parameters, intervals, alpha, apart=True)

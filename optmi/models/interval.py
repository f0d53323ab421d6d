"""A regression whose regressor is known only to lie in an interval (Li and Henry, 2026, Example 3)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

import optmi

Range = tuple[float, float]


def interval_regressor(
    data: Any,
    outcome: str = "y",
    lower: str = "lo",
    upper: str = "hi",
    bounds: Range = (-1, 3),
    intercept: float | Range = 0,
    scale: float | Range = 1,
    *,
    discrepancy: str = "otw",
    groups: Any = None,
    missing: str = "raise",
) -> "optmi.IncompleteModel":
    """The model ``y = intercept + slope * w + scale * u``, with ``lower <= w <= upper`` and u standard normal.

    Nothing is assumed about where in its interval ``w`` lies.

    Args:
        data: A pandas or Polars frame, or a mapping of arrays or lists.
        outcome: The column of y.
        lower: The column of the regressor's lower end.
        upper: The column of its upper end.
        bounds: The range of the parameter "slope".
        intercept: A number, or a range that makes it the parameter "intercept".
        scale: A positive number, or a range that makes it the parameter "scale".
        discrepancy: How far an outcome is from a prediction. "otw" and "ote" measure it in u, with weights and
            without, and "oty" in y.
        groups: Labels between which nothing is transported.
        missing: "raise", or "drop" to leave out rows with a missing value.

    Returns:
        The regression as an incomplete model, after Example 3 of Li and Henry (2026).

    Raises:
        InputError: If a column is absent, a row's lower end is above its upper end, or the scale may be 0 or less.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> w, u = np.random.default_rng(0).normal(size=(2, 50))
        >>> data = {"y": w + u, "lo": np.floor(w), "hi": np.floor(w) + 1}  # w is rounded down
        >>> fit = optmi.models.interval_regressor(data).fit(draws=99)
        >>> fit.test({"slope": 1}).reject, fit.test({"slope": -1}).reject
        (False, True)
    """
    given: dict[str, Any] = {"intercept": intercept, "scale": scale}
    known = {name: value for name, value in given.items() if np.ndim(np.asarray(value, dtype=object)) == 0}
    for name, value in known.items():
        if np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
            raise optmi.InputError(f"{name} must be a finite number or a range (low, high), not {value!r}.")
    if not isinstance(discrepancy, str):
        raise optmi.InputError(
            "discrepancy must be 'otw', 'ote' or 'oty'. For your own, use IncompleteModel."
        )

    def means(x: Mapping[str, Any], theta: Mapping[str, float]) -> tuple[Any, Any, float]:
        """The least and the greatest mean of y, which a negative slope swaps, and the scale."""
        values = {**known, **theta}
        if values["scale"] <= 0:
            raise optmi.InputError(f"scale must be positive, not {scale!r}.")
        ends = [values["intercept"] + values["slope"] * x[end] for end in (lower, upper)]
        return np.minimum(*ends), np.maximum(*ends), values["scale"]

    def interval(u: Any, x: Mapping[str, Any], theta: Mapping[str, float]) -> tuple[Any, Any]:
        least, greatest, sd = means(x, theta)
        return least + sd * u, greatest + sd * u

    def latent_bounds(
        y: Mapping[str, Any], x: Mapping[str, Any], theta: Mapping[str, float]
    ) -> tuple[Any, Any]:
        least, greatest, sd = means(x, theta)
        return (y[outcome] - greatest) / sd, (y[outcome] - least) / sd

    model = optmi.IncompleteModel(
        data,
        {"slope": bounds} | {name: value for name, value in given.items() if name not in known},
        outcome=[outcome],
        covariates=[lower, upper],
        latent=stats.norm(),
        interval=interval,
        latent_bounds=latent_bounds,
        discrepancy=discrepancy,
        convex=True,  # both ends are linear in the latent
        groups=groups,
        missing=missing,
    )
    if "scale" not in known and model.parameters["scale"][0] <= 0:
        raise optmi.InputError(f"scale must be positive, not {scale!r}. Start its range above 0.")
    used = model.data
    wrong = used[used[lower] > used[upper]]
    if len(wrong):
        raise optmi.InputError(
            f"The lower end {lower!r} is above the upper end {upper!r} at row {wrong.index.tolist()[0]!r}: "
            f"{wrong[lower].iloc[0]:.15g} > {wrong[upper].iloc[0]:.15g}. Correct the row, or swap the columns."
        )
    return model

"""The directions B for a linear model, whose moments are instruments times a residual: section 5.2."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError, warn
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Data, read

CONSTANTS = ("Intercept", "const", "1", 1)
Columns = str | Iterable[Any] | Mapping[Any, Any]


def invalid_instruments(
    data: Any,
    instruments: Columns,
    suspect: str | Iterable[Any] | None = None,
    *,
    standardize: bool = False,
    obs_weights: Any = None,
    n: float | None = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """B for instruments that may enter the outcome's equation: ``sqrt(n)`` times the mean of ``z z_suspect'``.

    Root n is inside B, so a set's bound is on the instruments' direct effects, in the data's own units.
    See section 5.2 of Armstrong and Kolesár (2019).

    Args:
        data: A pandas or Polars frame, or a mapping of columns, with the rows that the model was fitted on.
        instruments: The column behind each moment, exogenous regressors included: a list of names, or a mapping
            from the moment's name to the column's. "Intercept", "const" or "1" is a constant, unless the data
            has such a column.
        suspect: The instruments that may be invalid, by their moments' names. By default all but the constant.
        standardize: Bound the effect of one standard deviation of each, in place of one unit.
        obs_weights: The weight of each row in the moments' means, or the name of that column.
        n: The ``n`` of the ``Sensitivity``, if that is not the number of rows.
        missing: "raise", or "drop" to leave out the rows where one of these columns is missing.

    Returns:
        A row for each moment and a column for each suspect instrument.

    Raises:
        InputError: If a name is unknown or repeated, a value is missing, or a weight is negative.

    Examples:
        >>> import optmi
        >>> optmi.invalid_instruments({"z": [0, 1, 1, 2]}, ["const", "z"])
                 z
        const  2.0
        z      3.0
    """
    columns = _columns("instruments", instruments)
    doubted = [name for name in columns if columns[name] not in CONSTANTS] if suspect is None else suspect
    chosen = _columns("suspect", doubted)
    for name in chosen:
        if name not in columns:
            raise checks.unknown("instrument", name, columns)
        chosen[name] = columns[name]
    return _cross(data, columns, chosen, standardize, obs_weights, n, missing)


def omitted_variables(
    data: Any,
    instruments: Columns,
    omitted: Columns,
    *,
    standardize: bool = False,
    obs_weights: Any = None,
    n: float | None = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """B for controls ``w`` that the equation leaves out: ``sqrt(n)`` times the mean of ``z w'``.

    A set's bound is on the controls' coefficients, in the data's own units. With the regressors alone as
    instruments, the interval is the short regression's, widened. With the controls among the instruments too,
    the optimal estimator lies between the short regression and the long one. See section 5.4 of Armstrong and
    Kolesár (2019).

    Args:
        data: A pandas or Polars frame, or a mapping of columns, with the rows that the model was fitted on.
        instruments: The column behind each moment, as for ``invalid_instruments``. For least squares, the
            regressors.
        omitted: The columns that are left out of the equation.
        standardize: Bound the effect of one standard deviation of each, in place of one unit.
        obs_weights: The weight of each row in the moments' means, or the name of that column.
        n: The ``n`` of the ``Sensitivity``, if that is not the number of rows.
        missing: "raise", or "drop" to leave out the rows where one of these columns is missing.

    Returns:
        A row for each moment and a column for each omitted variable.

    Raises:
        InputError: If a name is unknown or repeated, a value is missing, or a weight is negative.

    Examples:
        >>> import optmi
        >>> optmi.omitted_variables({"x": [0, 1, 1, 2], "w": [1, 0, 1, 1]}, ["const", "x"], "w")
                 w
        const  1.5
        x      1.5
    """
    columns, left_out = _columns("instruments", instruments), _columns("omitted", omitted)
    return _cross(data, columns, left_out, standardize, obs_weights, n, missing)


def _columns(what: str, given: Any) -> dict[Any, Any]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    columns = list(given.values()) if isinstance(given, Mapping) else names
    are_names = all(isinstance(column, str | int | tuple) for column in columns)
    if not names or isinstance(given, pd.DataFrame) or not are_names:
        raise InputError(f"{what} must be the names of one or more columns of the data.")
    if len(set(names)) < len(names):
        raise InputError(f"{what} names {max(names, key=names.count)!r} twice. Give each once.")
    return dict(zip(names, columns))


def _cross(
    source: Any,
    rows: dict[Any, Any],
    columns: dict[Any, Any],
    standardize: bool,
    obs_weights: Any,
    n: float | None,
    missing: str,
) -> pd.DataFrame:
    def stack(data: Data, names: Iterable[Any]) -> Array:
        return np.column_stack(
            [np.ones(data.n) if c in CONSTANTS and c not in data else data[c] for c in names]
        )

    def use(data: Data) -> tuple[Array, Array, Array]:
        weights = np.ones(data.n) if obs_weights is None else data.numbers(obs_weights, "obs_weights")
        return stack(data, rows.values()), stack(data, columns.values()), weights

    data = read(source, missing, use)
    z, w, weights = use(data)
    if data.dropped:
        warn(
            f"Rows dropped for missing values: {data.dropped:,}. The model must have been fitted without them."
        )
    if z.shape[1] != len(rows) or w.shape[1] != len(columns):
        raise InputError("Each instrument and omitted variable must be a single column of the data.")
    if weights.min() < 0 or not weights.any():
        raise InputError("obs_weights must be zero or more, and not all zero.")
    weights = weights / weights.sum()
    if checks.flag("standardize", standardize):
        for name, spread in zip(columns, np.ptp(w[weights > 0], axis=0)):
            if spread == 0:
                raise InputError(
                    f"{name!r} is constant, so it has no standard deviation. Use standardize=False."
                )
        w = w / np.sqrt(weights @ (w - weights @ w) ** 2)
    root_n = math.sqrt(len(z) if n is None else checks.positive("n", n))
    return pd.DataFrame(root_n * (z.T * weights) @ w, index=list(rows), columns=list(columns))

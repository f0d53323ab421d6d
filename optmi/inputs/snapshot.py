"""A private copy of the user's columns, whatever holds them."""

import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs.checks import listing


def snapshot(source: Any) -> tuple[dict[Any, Any], Any, bool]:
    """Each column or the error to raise if it is ever used, the row labels, and whether those are the user's."""
    if isinstance(source, pd.DataFrame):
        columns: dict[Any, Any] = {}
        for at, name in enumerate(source.columns):
            twice = InputError(f"Two columns are named {name!r}. Rename or remove one.")
            columns[name] = twice if name in columns else copy_column(source.iloc[:, at])
        return columns, source.index.copy(), True
    if hasattr(source, "get_columns"):
        columns = {each.name: copy_column(each) for each in source.get_columns()}
        return columns, pd.RangeIndex(source.height), False
    if not isinstance(source, Mapping):
        hint = " Call its .collect() first." if hasattr(type(source), "collect") else ""
        if isinstance(source, str | os.PathLike):
            hint = " Read the file first, for example with pandas.read_csv."
        raise InputError(
            "data must be a pandas or Polars DataFrame, or a mapping from column names to arrays, "
            f"not {type(source).__name__}.{hint}"
        )
    columns = {name: copy_column(values) for name, values in source.items()}
    lengths = {name: len(values) for name, values in columns.items() if np.ndim(values)}
    if not lengths:
        raise InputError("data has no columns. Give one array or list for each column.")
    n = max((times, length) for length, times in Counter(lengths.values()).items())[1]
    usual = listing([name for name, length in lengths.items() if length == n], 3)
    for name in columns:
        if lengths.get(name) != n:
            has = f"has {lengths[name]} rows" if name in lengths else "is a single value"
            columns[name] = InputError(
                f"Column {name!r} {has}, but {usual} has {n}. Give them equal lengths."
            )
    labelled = [each for each in source.values() if isinstance(each, pd.Series | pd.DataFrame)]
    indexes = [each.index for each in labelled if len(each) == n]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise InputError("The Series in data have different indexes. Align them in one DataFrame first.")
    return columns, indexes[0].copy() if indexes else pd.RangeIndex(n), bool(indexes)


def copy_column(values: Any) -> Any:
    """A private copy of one column that NumPy's integer indexing works on."""
    if isinstance(values, pd.Series | pd.Index):
        if isinstance(values.dtype, pd.ArrowDtype) and hasattr(values.dtype.pyarrow_dtype, "index_type"):
            return values.array.__arrow_array__().to_pandas().array  # Arrow's categorical
        return values.to_numpy(copy=True) if isinstance(values.dtype, np.dtype) else values.array.copy()
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if isinstance(values, pd.api.extensions.ExtensionArray | np.ndarray):
        return values.copy()
    if hasattr(values, "null_count") and hasattr(values, "to_list"):
        return _polars_column(values)
    if hasattr(values, "to_numpy"):
        return np.array(values.to_numpy())
    try:
        array = np.array(values)
    except ValueError:
        return np.fromiter(values, dtype=object)
    # NumPy would turn numbers beside text into text, and round long integer labels beside a NaN.
    rounded = array.dtype.kind == "f" and (np.abs(array) >= 2.0**53).any()
    return np.array(values, dtype=object) if rounded or array.dtype.kind in "US" else array


def _polars_column(values: Any) -> Any:
    """Categories keep their order, and dates their time zone.

    Integers beside a null stay integers, or long cluster labels would merge.
    """
    kind = values.dtype.base_type().__name__
    if kind in ("Enum", "Categorical"):
        levels = values.dtype.categories if kind == "Enum" else values.drop_nulls().unique().sort()
        return pd.Categorical(values.to_numpy(), levels.to_list(), ordered=kind == "Enum")
    if kind == "Datetime" and values.dtype.time_zone:
        return pd.DatetimeIndex(values.to_numpy(), tz="UTC").tz_convert(values.dtype.time_zone).array.copy()
    if values.dtype.is_integer() and (values.null_count() or "128" in str(values.dtype)):
        return np.fromiter(values.to_list(), dtype=object)
    try:
        return np.array(values.to_numpy())
    except Exception:  # a type that NumPy lacks, which is no fault in a column that is not used
        return np.fromiter(values.to_list(), dtype=object)

"""A private copy of the user's columns, whatever holds them."""

import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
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
    frame = nw.from_native(source, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return (
            {each.name: _from_narwhals(each) for each in frame.iter_columns()},
            pd.RangeIndex(len(frame)),
            False,
        )
    if not isinstance(source, Mapping):
        hint = " Call its .collect() first." if isinstance(frame, nw.LazyFrame) else ""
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
    if isinstance(series := nw.from_native(values, allow_series=True, pass_through=True), nw.Series):
        return _from_narwhals(series)
    if hasattr(values, "to_numpy"):
        return np.array(values.to_numpy())
    try:
        array = np.array(values)
    except ValueError:
        return np.fromiter(values, dtype=object)
    # NumPy would turn numbers beside text into text, and round long integer labels beside a NaN.
    rounded = array.dtype.kind == "f" and (np.abs(array) >= 2.0**53).any()
    return np.array(values, dtype=object) if rounded or array.dtype.kind in "US" else array


def _from_narwhals(values: Any) -> Any:
    """Categories keep their order, and dates their time zone.

    Integers beside a null stay integers, or long cluster labels would merge.
    """
    kind = values.dtype
    if kind in (nw.Enum, nw.Categorical):
        labels = values.to_list()
        return (
            pd.Categorical(labels, kind.categories, ordered=True)
            if kind == nw.Enum
            else pd.Categorical(labels)
        )
    if kind == nw.Datetime and kind.time_zone:
        in_utc = values.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.DatetimeIndex(in_utc.to_numpy(), tz="UTC").tz_convert(kind.time_zone).array.copy()
    if kind.is_integer() and (values.null_count() or kind in (nw.Int128, nw.UInt128)):
        return np.fromiter(values.to_list(), dtype=object)
    try:
        return np.array(values.to_numpy())
    except Exception:  # a type that NumPy lacks, which is no fault in a column that is not used
        return np.fromiter(values.to_list(), dtype=object)

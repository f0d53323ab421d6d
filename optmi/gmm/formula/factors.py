"""The values of a formula's factors on the rows that are kept. formulaic only codes and multiplies them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.gmm.formula.expressions import Column, Expression, Lag, scope_of
from optmi.gmm.geometry import Mask
from optmi.inputs.data import Data, Rows
from optmi.inputs.timeline import Timeline, require_one_series


class Factors:
    """Evaluates factors, under the rule for missing values: a row may lack a column, a lag or a category.

    Args:
        factors: formulaic's factors.
        context: The caller's variables.
        data: Every row of the user's data.
        time: The model's ``time``.
        unit: The model's ``unit``.
        clustered: Whether the model has clusters.
    """

    def __init__(
        self,
        factors: Iterable[Any],
        context: Mapping[str, Any],
        data: Data,
        time: Any,
        unit: Any,
        clustered: bool,
    ) -> None:
        scope = scope_of(context)
        self._expressions = {
            each.expr: Expression.of(each, data, scope)
            for each in factors
            if each.eval_method.value != "literal"
        }
        leaves = [leaf for each in self._expressions.values() for leaf in each.leaves()]
        self._computed = {each.name for each in leaves if isinstance(each, Column) and each.role != "labels"}
        self._whole, self._timeline = data, Timeline(data, time, unit)
        lags = [each for each in leaves if isinstance(each, Lag)]
        if lags and time is None:
            require_one_series(data, clustered)
        self._sources = {lag.periods: self._timeline.earlier(lag.periods) for lag in lags}
        self.notes = [self._timeline.description] if lags else []
        self._known: dict[str, tuple[Rows, Any]] = {}  # each factor's last values, and their rows

    def values(self, data: Data) -> dict[str, Any]:
        """Each factor's values, by its text."""
        for expression in self._expressions.values():
            for source in expression.inputs.values():
                self._require(source, data)
        return {text: self._factor(text, data) for text in self._expressions}

    def _require(self, source: Column | Lag, data: Data) -> None:
        if isinstance(source, Column):
            data.raw(source.name)
            return
        present = self._present(source)
        if not present.any():
            raise InputError(
                f"No row has a value of {source.text!r}. {self._timeline.description} If your periods are "
                "further apart, lag by more of them, or number them 1, 2, 3 and so on in time=."
            )
        data.require_present(~present[data.positions], f"{source.text!r} has no value", "")

    def _present(self, source: Column | Lag) -> Mask:
        """Which of all the user's rows have a value."""
        if isinstance(source, Column):
            return ~self._whole.gaps(source.name)
        return self._found(source) | source.filled

    def _found(self, lag: Lag) -> Mask:
        rows = self._sources[lag.periods]
        return (rows >= 0) & self._complete(lag.inner)[rows]

    def _complete(self, expression: Expression) -> Mask:
        return np.asarray(np.all([self._present(each) for each in expression.inputs.values()], axis=0))

    def _factor(self, text: str, data: Data) -> Any:
        rows, value = self._known.get(text, (None, None))
        if rows is not None and _uncategorised(value).any():
            # Bins that follow the data, drawn again without the rows that they left out, would leave out more.
            value = _at(value, np.searchsorted(rows, data.positions))
        else:
            if rows is None or not np.array_equal(rows, data.positions):
                value = _normal(self._evaluate(self._expressions[text], data), text, data.n)
            self._known[text] = data.positions, value
        data.require_present(_uncategorised(value), f"{text!r} has no category", "Give it one")
        return (
            _mapped(lambda each: each.cat.remove_unused_categories(), value)
            if is_categorical(value)
            else value
        )

    def _evaluate(self, expression: Expression, data: Data) -> Any:
        return expression.evaluate(
            {name: self._input(each, data) for name, each in expression.inputs.items()}
        )

    def _input(self, source: Column | Lag, data: Data) -> Any:
        if isinstance(source, Column):
            return pd.Series(
                _column(data, source, source.name in self._computed), name=source.name, copy=False
            )
        rows = np.flatnonzero(self._complete(source.inner))
        inner = self._evaluate(source.inner, self._whole.take(rows))
        found = self._found(source)[data.positions]
        places = np.searchsorted(rows, self._sources[source.periods][data.positions])
        lagged = _at(inner, np.where(found, places, 0))
        return lagged if found.all() else lagged.where(found)


def is_categorical(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _uncategorised(value: Any) -> Mask:
    return value.isna().to_numpy() if is_categorical(value) else np.zeros(1, dtype=bool)


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """Change a factor's columns, and keep what a transform has said about their names and their coding."""
    from formulaic.materializers import FactorValues

    if isinstance(value, FactorValues):
        return FactorValues(_mapped(change, value.__wrapped__), metadata=value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {
            key: each if str(key).startswith("__") else _mapped(change, each) for key, each in value.items()
        }
    return change(value)


def _at(value: Any, rows: Rows) -> Any:
    def take(column: Any) -> Any:
        if np.ndim(column) == 1:
            column = pd.Series(column)
        return (
            column.iloc[rows].reset_index(drop=True) if hasattr(column, "iloc") else np.asarray(column)[rows]
        )

    return _mapped(take, value)


def _normal(value: Any, text: str, n: int) -> Any:
    """A factor of one column as a Series: of floats, or categorical if it holds labels or C(...) says so."""
    marked = (
        hasattr(value, "__formulaic_metadata__") and value.__formulaic_metadata__.kind.value == "categorical"
    )

    def normal(column: Any) -> Any:
        if np.shape(column)[:1] != (n,):
            raise InputError(f"{text!r} in the formula must have one value for each of the {n} rows.")
        if np.ndim(column) != 1:
            return column
        series = pd.Series(column).reset_index(drop=True)
        if marked or is_categorical(series) or pd.api.types.is_string_dtype(series.dtype):
            return _codable(series.astype("category"), text)
        if series.dtype.kind not in "biuf":
            raise InputError(
                f"{text!r} holds {series.dtype} values. Convert it to numbers, or put it in C(...)."
            )
        return series.astype(float)

    return _mapped(normal, value)


def _codable(series: pd.Series, text: str) -> pd.Series:
    """formulaic would merge these categories with others, and say nothing."""
    names = series.cat.categories.map(str)
    for name, repeated in zip(names, names.duplicated()):
        if repeated or name.startswith("__"):
            fault = "is spelt like another" if repeated else "starts with two underscores"
            raise InputError(
                f"The category {name!r} of {text!r} {fault}, so it cannot name a dummy. Rename it."
            )
    return series


def _column(data: Data, column: Column, computed: bool) -> Any:
    """A column as its role needs it. One that is ``computed`` with anywhere is floats even inside C(...)."""
    name, raw = column.name, data.raw(column.name)
    if np.ndim(raw) != 1:
        raise InputError(
            f"Column {name!r} has shape {np.shape(raw)}. A formula takes one value for each row."
        )
    if isinstance(raw, pd.Categorical):
        if column.role != "operand":
            return _categories(raw)
        if pd.api.types.is_numeric_dtype(raw.categories.infer_objects()):
            return data[name]
        return np.asarray(raw, dtype=object) if _is_text(raw.categories) and not raw.ordered else raw
    if column.role == "labels" and not (computed and raw.dtype.kind in "biuf"):
        return _categories(raw)
    if column.role == "operand" and (raw.dtype.kind in "mM" or isinstance(raw.dtype, pd.PeriodDtype)):
        return raw
    if raw.dtype.kind in "biuf" or not _is_text(raw):
        return data[name]
    if column.role == "operand":
        return np.asarray(raw, dtype=object)
    raise InputError(
        f"Column {name!r} holds text, {raw[0]!r}, at row {data.label(0)!r}. For a dummy for each value, write "
        f"C({name}) in the formula. Otherwise convert it to numbers."
    )


def _is_text(values: Any) -> bool:
    """Whether these are labels, and not numbers stored as text or with a stray word among them."""
    if not all(isinstance(each, str) for each in values):
        return False
    return bool(pd.to_numeric(pd.Series(list(set(values))), errors="coerce").isna().all())


def _categories(raw: Any) -> pd.Categorical:
    """The levels that occur, named alike whether whole numbers are stored as integers, floats or objects."""
    found = raw if isinstance(raw, pd.Categorical) else pd.Categorical(np.asarray(raw))
    found = found.remove_unused_categories()
    levels = found.categories.tolist()
    whole = all(isinstance(each, float) and each.is_integer() for each in levels)
    return found.rename_categories([int(each) for each in levels]) if whole else found

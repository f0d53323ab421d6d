"""The user's data, whatever holds it, as checked float64 columns."""

import contextlib
import copy
import decimal
import numbers
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inputs.checks import Array, choice, unknown
from optmi.inputs.discrete import Discrete, discrete
from optmi.inputs.snapshot import copy_column, snapshot

Rows = NDArray[np.intp]

_MISSING = "Column {!r} has a missing value (NaN)"


class Data(Mapping[str, Array]):
    """A snapshot of a frame or a mapping. It is the ``w`` that a user's function sees.

    A column is converted and checked when it is first read, so an unused column may hold anything.
    It is float64, unless the function needs it as a mask or an index. Build one with :func:`read`.
    """

    def __init__(self, source: Any) -> None:
        self._raw, self.index, self._indexed = snapshot(source)
        self._rows: Rows | None = None  # None keeps every row
        self._clean: dict[str, Array] = {}
        self._discrete: Container[str] = ()  # the columns that are given as Booleans or integers, if they are
        self._gaps: list[NDArray[np.bool_]] | None = None  # a list while missing values are collected
        self.dropped = 0

    @property
    def n(self) -> int:
        """The number of rows kept."""
        return len(self.index if self._rows is None else self._rows)

    @property
    def positions(self) -> Rows:
        """Where the kept rows are in the user's data."""
        return np.arange(self.n) if self._rows is None else self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._raw)

    def __len__(self) -> int:
        return len(self._raw)

    def __contains__(self, name: object) -> bool:
        return name in self._raw

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._raw else default

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, (str, int, tuple)):
            raise InputError(f"Read one column at a time, not {name!r}. Join columns with np.column_stack.")
        if name not in self._clean:
            values = to_floats(self._kept(name), f"Column {name!r}", self.label)
            self.require_present(np.isnan(values), _MISSING.format(name))
            if np.isinf(values).any():
                row = self._first(np.isinf(values))
                raise InputError(
                    f"Column {name!r} has an infinite value (inf) at row {row!r}. Fix or remove it."
                )
            self._clean[name] = discrete(self._kept(name), values) if name in self._discrete else values
        self._clean[name].setflags(
            write=False
        )  # read-only at each reading, since a copy or a pickle forgets it
        return self._clean[name]

    def split(self) -> tuple[dict[str, Array], dict[Any, Any]]:
        """The columns that have been read as numbers, and the others as they were given."""
        return dict(self._clean), {name: each for name, each in self._raw.items() if name not in self._clean}

    def label(self, position: int) -> Any:
        """The index label of a kept row, or its position in the user's data when there is no index."""
        found = self.index[position if self._rows is None else self._rows[position]]
        return tuple(map(_plain, found)) if isinstance(found, tuple) else _plain(found)

    def raw(self, column: Any, role: str = "column") -> Any:
        """A column's kept rows, of any type, with missing values checked.

        Args:
            column: A column's name, or one value for each row of the user's data.
            role: The option that ``column`` came from, for messages.
        """
        values = self.unchecked(column, role)
        name = column if _is_name(column) else role
        self.require_present(np.asarray(pd.isna(values)), _MISSING.format(name))
        return values

    def unchecked(self, column: Any, role: str = "column") -> Any:
        """As ``raw``, with any missing values left in."""
        return self._kept(column) if _is_name(column) else self._aligned(column, role)

    def gaps(self, column: Any, role: str = "column") -> NDArray[np.bool_]:
        """Which of the kept rows have a missing value in a column."""
        return _by_row(np.asarray(pd.isna(self.unchecked(column, role))))

    def require_present(self, absent: NDArray[np.bool_], fault: str, remedy: str = "Fill it in") -> None:
        """Apply the rule for missing values to these rows: raise, or have ``read`` drop them and start again."""
        if not absent.any():
            return
        if self._gaps is None:
            either = f"{remedy}, or pass" if remedy else "Pass"
            raise InputError(
                f'{fault} at row {self._first(absent)!r}. {either} missing="drop" to leave such rows out.'
            )
        self._gaps.append(_by_row(absent))
        raise _MissingFound

    def numbers(self, column: Any, role: str) -> Array:
        """A numeric option, such as weights, given as a column's name or as one value for each row."""
        if isinstance(column, str):
            return np.asarray(self[column], dtype=float)
        values = to_floats(self.raw(column, role), role, self.label)
        if np.isinf(values).any():
            raise InputError(f"{role} has an infinite value (inf) at row {self._first(np.isinf(values))!r}.")
        return values

    def codes(self, column: Any, role: str = "cluster") -> Rows:
        """Labels of any type as codes from 0, in the labels' sorted order where they have one."""
        values = self.raw(column, role)
        if np.ndim(values) != 1:
            raise InputError(f"{role} must be one column of labels, not of shape {np.shape(values)}.")
        values = np.asarray(values)
        try:
            return np.asarray(pd.factorize(values, sort=True)[0], dtype=np.intp)
        except TypeError:
            return np.asarray(pd.factorize(values)[0], dtype=np.intp)

    def or_level(self, column: Any) -> Any:
        """The values of the index's level of this name, if no column has it. Otherwise ``column`` as it is."""
        if isinstance(column, str) and column not in self and column in self.index.names:
            return self.index.get_level_values(column)
        return column

    def only(self, keeps: Callable[[Any], bool]) -> "Data":
        """Every row of the columns whose values pass a test, so that the others need not be held."""
        other = self.whole()
        other._raw = {name: values for name, values in self._raw.items() if keeps(values)}
        return other

    def take(self, rows: Rows) -> "Data":
        """The same data at other rows, such as a resample's."""
        other = copy.copy(self)
        other._rows = rows if self._rows is None else self._rows[rows]
        other._clean = {name: values[rows] for name, values in self._clean.items()}
        return other

    def whole(self) -> "Data":
        """Every row of the user's data. Reading a missing value from it is an error."""
        other = copy.copy(self)
        other._rows, other._clean, other._gaps = None, {}, None
        return other

    def _with_discrete(self, names: Container[str]) -> "Data":
        other = copy.copy(self)
        other._discrete, other._clean = names, {}
        return other

    def _kept(self, name: Any) -> Any:
        if name not in self._raw:
            raise unknown("column", name, self._raw)
        values = self._raw[name]
        if isinstance(values, InputError):
            raise InputError(str(values))
        return values if self._rows is None else values[self._rows]

    def _aligned(self, column: Any, role: str) -> Any:
        index = self.index
        if len(column) != len(index):
            raise InputError(
                f"{role} has {len(column)} values, but the data has {len(index)} rows. "
                "Give one column's name, or one value for each row."
            )
        if self._indexed and isinstance(column, pd.Series) and not column.index.equals(index):
            if column.index.is_unique and column.index.isin(index).all():
                column = column.reindex(index)
            elif not column.index.equals(pd.RangeIndex(len(index))):
                raise InputError(
                    f"{role} is a Series whose index does not match the data's. Make it a column of the data, "
                    "or pass its .to_numpy() to match the rows by position."
                )
        values = copy_column(column)
        return values if self._rows is None else values[self._rows]

    def _first(self, marked: NDArray[np.bool_]) -> Any:
        return self.label(int(np.argwhere(marked)[0][0]))


class _MissingFound(BaseException):
    """Stops ``use`` before it computes with NaN. Not an Exception, so that a user's handler lets it pass."""


def read(source: Any, missing: str, use: Callable[[Data], object]) -> Data:
    """Take the user's data and apply the rule for missing values to the columns that the model uses.

    Args:
        source: A pandas or Polars frame, or a mapping of arrays or lists.
        missing: "raise" or "drop".
        use: Reads every column that the model needs. It is called again after rows are dropped.
    """
    choice("missing", missing, ("raise", "drop"))
    data = Data(source)
    total = data.n
    while True:
        if data.n < 2:
            after = f" after {total - data.n} with missing values were dropped" if data.n < total else ""
            raise InputError(f"The data has too few rows: {data.n}{after}. At least 2 are needed.")
        data._gaps = [] if missing == "drop" else None
        try:
            data = _typed_for(use, data)
        except _MissingFound:
            assert data._gaps
            data = data.take(np.flatnonzero(~data._gaps[0]))
        else:
            data._gaps, data.dropped = None, total - data.n
            return data


def _typed_for(use: Callable[[Data], object], data: Data) -> Data:
    """Run ``use`` on floats. If it cannot take them, give it the fewest Boolean and integer columns that do."""
    try:
        use(data)
    except (TypeError, IndexError):  # what NumPy raises for ~, & and | on floats, and for floats as an index
        pass
    else:
        return data
    trial = data._with_discrete(set(data))
    use(trial)
    needed = [name for name, values in trial._clean.items() if isinstance(values, Discrete)]
    for name in tuple(needed):
        fewer = [each for each in needed if each != name]
        with contextlib.suppress(TypeError, IndexError):
            use(data._with_discrete(fewer))
            needed = fewer
    data = data._with_discrete(needed)
    use(data)
    return data


def to_floats(values: Any, what: str, label: Callable[[int], Any] = int) -> Array:
    """Numbers of any type as a new float64 array, with NaN where one is missing. Text is refused."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if isinstance(values, pd.api.extensions.ExtensionArray) and values.dtype.kind in "biuf":
        return np.array(values.to_numpy(dtype=float, na_value=np.nan))
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if array.dtype.kind not in "OUST":
        raise InputError(f"{what} holds {array.dtype} values, not real numbers. Convert it to numbers first.")
    flat = array.astype(object).ravel()
    absent = np.asarray(pd.isna(flat))
    real = (numbers.Real, decimal.Decimal, np.bool_)
    wrong = [at for at, each in enumerate(flat) if not absent[at] and not isinstance(each, real)]
    if wrong:
        at = next((at for at in wrong if not _reads_as_number(flat[at])), wrong[0])
        kind = "text" if isinstance(flat[at], str | bytes) else f"a {type(flat[at]).__name__}"
        raise InputError(
            f"{what} holds {kind}, {flat[at]!r}, at row {label(at * len(np.atleast_1d(array)) // flat.size)!r}. "
            "Convert it to numbers first, for example with pandas.to_numeric."
        )
    try:
        return np.where(absent, np.nan, flat).astype(float).reshape(array.shape)
    except OverflowError:
        raise InputError(f"{what} holds a number too large for float64. Rescale it.") from None


def _is_name(column: Any) -> bool:
    return isinstance(column, str) or np.ndim(column) == 0


def _by_row(marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.asarray(marked.any(axis=tuple(range(1, marked.ndim))))


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


def _reads_as_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True

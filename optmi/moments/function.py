"""A user's function of the data and theta, called plainly, with its output named and checked."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError, ignoring_warnings
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Data, to_floats
from optmi.inputs.limits import MAX_CELLS, within_memory
from optmi.inputs.named import Named
from optmi.inputs.packing import Frozen
from optmi.inputs.parameters import Box
from optmi.moments.symbolic.symbols import Traced

MANY_ROWS, TRIAL_ROWS = 100_000, 100  # with the first, the moments are counted on the second


def columns(output: Any, n: int, prefix: str) -> tuple[tuple[str, ...], list[Any]]:
    """The names and columns in a mapping, a list of columns, an (n, k) array, or one column."""
    if isinstance(output, list | tuple):
        names, found = _numbered(prefix, len(output)), list(output)
    elif isinstance(output, Mapping | pd.DataFrame):
        names, found = tuple(map(str, output)), [column for _, column in output.items()]
    elif output is None:
        raise InputError(f"The {prefix} function returned None. Return a mapping of names to columns.")
    else:
        shape = np.shape(output)
        if len(shape) > 2 or (len(shape) == 2 and shape[0] != n):
            raise InputError(
                f"The {prefix} function returned shape {shape}, but it must have one row for each of the {n} "
                f"rows of the data: ({n}, k). Return a mapping of names to columns, or transpose the array."
            )
        whole = output if isinstance(output, Traced) else np.asarray(output)
        found = [whole[:, at] for at in range(shape[1])] if len(shape) == 2 else [whole]
        names = _numbered(prefix, len(found))
    for at, (name, column) in enumerate(zip(names, found)):
        if (shape := column.shape if type(column) is np.ndarray else np.shape(column)) == (n, 1):
            found[at] = (column if isinstance(column, Traced) else np.asarray(column))[:, 0]
        elif shape not in ((), (n,)):
            raise InputError(
                f"The {prefix} {name!r} has shape {shape}, but it must have one value for each of "
                f"the {n} rows of the data. Select rows by multiplying with an indicator."
            )
    return names, found


def plain_theta(box: Box, point: Array) -> Named[Any]:
    """Theta as NumPy scalars, so that a division by zero gives inf and a root of a negative gives NaN."""
    return box.theta(list(np.asarray(point, dtype=float)), np.float64)


@np.errstate(all="ignore")
def plain_scalars(function: Callable[[Any], Any], box: Box, point: Array) -> Array:
    """The numbers that a function of theta alone gives, such as a target. One NaN outside its domain."""
    try:
        return np.array(function(plain_theta(box, point)), dtype=float)
    except (ValueError, ArithmeticError):  # as math.log raises, where np.log gives NaN
        return np.array(np.nan)


class MomentFunction:
    """Functions of ``(w, theta)`` whose columns are joined, such as inequalities and then equalities.

    Args:
        functions: By the word for one of its columns, such as "moment" or "equality", each function.
        data: The data. Building this reads every column that the functions use at ``point``.
        box: The parameters.
        point: Where the functions are first called, to learn their columns' names.
    """

    def __init__(
        self, functions: Mapping[str, Callable[..., Any]], data: Data, box: Box, point: Array
    ) -> None:
        self._functions, self.data, self.box, self.n = dict(functions), data, box, data.n
        theta = plain_theta(box, point)
        _refuse_too_many(functions, data, theta)
        limit = f"The limit on rows times moments is {MAX_CELLS:,}. Use fewer of either"
        with np.errstate(all="ignore"), within_memory(data.n, limit):
            groups = {kind: columns(f(data, theta), self.n, kind)[0] for kind, f in functions.items()}
        self.sizes = {kind: len(names) for kind, names in groups.items()}
        self.names: tuple[str, ...] = tuple(name for names in groups.values() for name in names)
        if not self.names:
            raise InputError("The moment function returned no moments. Return at least one column.")
        if len(set(self.names)) < len(self.names):
            twice = pd.Index(self.names)[pd.Index(self.names).duplicated()]
            raise InputError(f"Two moments are named {checks.listing(twice)}. Give each its own name.")

    def only(self, names: Collection[str], point: Array) -> "MomentFunction":
        """The same with some of the columns."""
        kinds = [kind for kind, size in self.sizes.items() for _ in range(size)]
        left = {kind for kind, name in zip(kinds, self.names) if name in names}
        functions = {
            kind: partial(_chosen, f, self.n, kind, frozenset(names))
            for kind, f in self._functions.items()
            if kind in left
        }
        return MomentFunction(functions, self.data, self.box, point)

    def outputs(self, theta: Mapping[str, Any], *extra: Any, data: Data | None = None) -> list[Any]:
        """Each function's raw output. ``theta`` may hold symbols."""
        with np.errstate(all="ignore"):
            return [f(self.data if data is None else data, theta, *extra) for f in self._functions.values()]

    def columns(self, outputs: Sequence[Any]) -> list[Any]:
        """The outputs as one list of columns, in the order of ``names``."""
        groups = [columns(output, self.n, kind) for kind, output in zip(self._functions, outputs)]
        if (names := sum((names for names, _ in groups), ())) != self.names:
            raise InputError(
                f"The moments changed with theta, from {checks.listing(self.names)} to {checks.listing(names)}. "
                "Return the same ones, in the same order, at every theta."
            )
        return [column for _, found in groups for column in found]

    def symbolic(self, theta: Mapping[str, Any]) -> list[Any]:
        """The columns at a theta that may hold symbols."""
        return self.columns(self.outputs(theta))

    def rows(self, point: Array, *extra: Any, finite: bool = True) -> Array:
        """The (n, k) moments at a point. With ``finite``, NaN or inf is an InputError that says where.

        Where the constraints exclude theta and the function has no value, every moment is -1, and so fails.
        """
        try:
            return self._rows(point, extra, finite)
        except (ValueError, ArithmeticError):
            if not self.box.excludes(point):
                raise
            return np.full((self.n, len(self.names)), -1.0 if finite else np.nan)

    def stacked(self, outputs: Sequence[Any]) -> Array:
        """Plain outputs as one (n, k) array."""
        whole = outputs[0]
        if len(outputs) == 1 and isinstance(whole, np.ndarray) and whole.shape == (self.n, len(self.names)):
            values = whole if whole.dtype == np.float64 else to_floats(whole, "The moment function's result")
        else:
            values = np.empty((self.n, len(self.names)), order="F")
            for at, column in enumerate(self.columns(outputs)):
                floats = getattr(column, "dtype", None) is values.dtype
                values[:, at] = column if floats else to_floats(column, f"The moment {self.names[at]!r}")
        return values

    def _rows(self, point: Array, extra: Sequence[Any], finite: bool) -> Array:
        values = self.stacked(self.outputs(plain_theta(self.box, point), *extra))
        if finite and not np.isfinite(values).all():
            row, at = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"The moment {self.names[at]!r} is {values[row, at]} at row {self.data.label(row)!r} when theta is "
                f"{dict(self.box.theta(point))}. Narrow the parameters' ranges to where it is finite."
            )
        return values


def _refuse_too_many(functions: Mapping[str, Callable[..., Any]], data: Data, theta: Any) -> None:
    """Count the moments on a few rows, since all of them could take more than the memory.

    A copy of the functions does so, as they may keep what they compute. Those that hold as much as a column
    of their own may rely on the number of rows, and are not tried.
    """
    if data.n < MANY_ROWS:
        return
    few, count = data.whole().take(data.positions[:TRIAL_ROWS]), 0
    with contextlib.suppress(Exception), np.errstate(all="ignore"), ignoring_warnings():
        frozen = Frozen(functions)
        copies = frozen.copy() if frozen.nbytes < data.n else {}
        count = sum(len(columns(f(few, theta), few.n, kind)[0]) for kind, f in copies.items())
    if data.n * count > MAX_CELLS:
        for name in few.split()[0]:
            data[name]  # rows with a missing value go first
        raise InputError(
            f"{data.n:,} rows times {count:,} moments is past the limit of {MAX_CELLS:,}. Use fewer."
        )


def _chosen(function: Callable[..., Any], n: int, kind: str, names: frozenset[str], *given: Any) -> Any:
    return {name: column for name, column in zip(*columns(function(*given), n, kind)) if name in names}


@lru_cache
def _numbered(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix} {at}" for at in range(count))

"""A model's functions, fixed when the model is declared.

The model runs a copy of them, with the globals and closures that they had then. Functions that cannot be copied, or
that keep a state of their own such as a counter, run as they are. Either way a change that shows in their values at
one theta is an error.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from optmi.errors import InputError, ignoring_warnings
from optmi.inputs.checks import Array
from optmi.inputs.fingerprint import fingerprint
from optmi.inputs.packing import ByValue, Frozen

ROUNDING = 1e-7  # of a column's size: what another machine may compute differently
NOISE = 100  # times the difference between two calls, for a function that solves to a tolerance from its last answer

Values = Callable[[Array], Iterable[Any]]
"""The arrays that a model's functions give at a point."""

_AS_GIVEN: contextvars.ContextVar["Functions | None"] = contextvars.ContextVar("as_given", default=None)


class Functions:
    """Declare the model with what ``add`` returns, then call ``fix``, and ``check`` before each question."""

    def __init__(self) -> None:
        self._given: dict[str, Callable[..., Any]] = {}
        self._used = ByValue()
        self._expected: Array | None = None

    def add(self, name: str, function: Any) -> Any:
        """What the model calls in place of ``function``. Anything else, such as None, comes back as it is."""
        if not callable(function):
            return function
        self._given[name] = self._used[name] = function
        return partial(self._call, name)

    @property
    def is_fixed(self) -> bool:
        return self._expected is not None

    def fix(self, values: Values, point: Array) -> bytes | None:
        """Returns the pickle of the copy, if one is made."""
        self._values, self._point, before = values, point, _frozen(self._used)
        self._expected, again = self._sums(point), self._sums(point)
        if again.shape != self._expected.shape:
            self._expected = None
            return None
        sizes = self._expected[1]
        self._allowed = ROUNDING * (sizes + ROUNDING * sizes.max(initial=0)) + NOISE * abs(
            again - self._expected
        )
        if before and (after := _frozen(self._used)) and before.packed == after.packed:
            return self._use(before) or self._use(_frozen(self._used, quotes=True))
        return None

    def check(self) -> None:
        """Refuse to go on if the user's functions no longer give the model's values."""
        token = _AS_GIVEN.set(self if self._given else None)
        try:
            if not self._agrees():
                raise InputError(
                    "The model's functions no longer give the values that they gave when it was declared. A global, "
                    "a closure's variable or a file that they read has changed. Declare the model again."
                )
        finally:
            _AS_GIVEN.reset(token)

    def on_arrival(self) -> None:
        if not self._agrees():
            raise InputError(
                "The model's functions give other values in a worker than when the model was declared. They read "
                "something that does not travel with them, such as a file, a module that they import when called, or "
                "a setting of an installed package. Put its value in a global and declare the model again, or use "
                "n_jobs=1."
            )

    def identity(self, points: Array, *more: Any, columns: Mapping[Any, Any] | None = None) -> str:
        """A hash of the code, all that it reads, ``more``, and its values, which show what it takes from a file."""
        code = fingerprint((self._used, more), columns)
        return fingerprint([code, *map(self._sums, points)])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_given": {}}

    def _use(self, frozen: Frozen | None) -> bytes | None:
        with contextlib.suppress(Exception):
            if frozen:
                self._used = frozen.copy()
                if self._agrees():
                    return frozen.packed
        self._used = ByValue(self._given)
        return None

    def _call(self, name: str, *arguments: Any) -> Any:
        return (self._given if _AS_GIVEN.get() is self else self._used)[name](*arguments)

    def _agrees(self) -> bool:
        if self._expected is None:
            return True
        found = self._sums(self._point)
        return found.shape == self._expected.shape and not (abs(found - self._expected) > self._allowed).any()

    def _sums(self, point: Array) -> Array:
        """For each column, a sum in which every row has its own weight; and below it, the size of that sum's terms."""
        try:
            with np.errstate(all="ignore"), ignoring_warnings():
                return np.hstack([np.zeros((2, 0)), *map(_column_sums, self._values(point))])
        except MemoryError:
            raise
        except Exception:  # the model need have no value there. A question that reaches the point says why
            return np.zeros((2, 0))


def _column_sums(values: Any) -> Array:
    columns = np.atleast_1d(np.asarray(values, dtype=float))
    columns = columns.reshape(len(columns), -1)
    if not np.isfinite(columns).all():
        columns = np.nan_to_num(columns, posinf=1.0, neginf=-1.0)
    weights = 2 + np.cos(np.arange(len(columns)))
    return np.nan_to_num([np.einsum("i,ij->j", weights, each) for each in (columns, abs(columns))])


def _frozen(functions: ByValue, quotes: bool = False) -> Frozen | None:
    with contextlib.suppress(Exception):
        return Frozen(functions, quotes)
    return None

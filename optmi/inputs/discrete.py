"""Boolean and integer columns that serve as masks and indices, and yet compute as float64 does."""

from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs.checks import Array

EXACT = 2.0**53  # float64 holds every whole number below this

_BITWISE = {np.invert, np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.left_shift, np.right_shift}
_KEEP_BOOLEAN = {np.multiply, np.minimum, np.maximum}
_KEEP_WHOLE = _KEEP_BOOLEAN | {np.add, np.subtract, np.negative, np.absolute, np.floor_divide, np.remainder}
# These only choose or move elements, so their results keep the type.
_MOVES = {np.where, np.clip, np.stack, np.column_stack, np.concatenate, np.roll, np.sort, np.unique, np.ravel}


class Discrete(np.ndarray):
    """An array of bool or int64 whose arithmetic is that of floats: True + True is 2, and nothing overflows.

    Sums and products of whole numbers stay whole where that is exact, so that ``table[code - 1]`` works.
    """

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = _converted(options["out"], None)
        run, kinds = getattr(ufunc, method), {_kind(each) for each in inputs}
        if ufunc is np.invert and kinds != {"b"}:
            raise InputError(
                "The function applies ~ to integers, which turns 0 and 1 into -1 and -2. For 'not', write "
                "(column == 0), or make the column Boolean."
            )
        if ufunc in _BITWISE or (ufunc in _KEEP_BOOLEAN and kinds == {"b"}):
            return _wrapped(run(*_converted(inputs, None), **options))
        found = run(*_converted(inputs, float), **options)
        elementwise = method == "__call__" and not options and isinstance(found, np.ndarray)
        whole = ufunc in _KEEP_WHOLE and kinds <= set("biu")
        if elementwise and whole and np.abs(found).max(initial=0) < EXACT:
            return found.astype(np.int64).view(Discrete)
        return found

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        def run(dtype: Any) -> Any:
            return function(*_converted(args, dtype), **{k: _converted(v, dtype) for k, v in options.items()})

        if function in _MOVES:
            return _wrapped(run(None))
        try:
            return run(float)
        except (TypeError, IndexError):  # it takes indices, as np.bincount and np.take do
            return run(None)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not np.array_equal(np.asarray(value).astype(self.dtype), value):
            raise InputError(
                f"The function stores other numbers in an array of {self.dtype}, made from a column that it also "
                "uses as an index or a mask. That would round them. Call .astype(float) on the array first."
            )
        super().__setitem__(key, value)

    def _not_in_place(self, other: Any) -> Any:
        """Python then makes a new array, which may hold fractions."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = __imod__ = __ipow__ = _not_in_place

    def astype(self, *args: Any, **options: Any) -> Any:
        return np.asarray(self).astype(*args, **options)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)


def discrete(raw: Any, values: Array) -> Any:
    """A column's ``values`` as a Discrete if they are Booleans or whole numbers, and otherwise as they are.

    Floats count if they are whole, since pandas turns integers into floats beside a missing value.
    """
    if pd.api.types.infer_dtype(np.asarray(raw).ravel()) == "boolean":
        return values.astype(bool).view(Discrete)
    if (values == np.rint(values)).all() and np.abs(values).max(initial=0) < EXACT:
        return values.astype(np.int64).view(Discrete)
    return values


def _kind(value: Any) -> str:
    plain = isinstance(value, np.ndarray | np.generic | int)
    return np.asarray(value).dtype.kind if plain else "O"


def _converted(value: Any, dtype: Any) -> Any:
    """With every Discrete in it as a plain array: of this type, or of its own for None."""
    if type(value) in (list, tuple):
        return type(value)(_converted(each, dtype) for each in value)
    return np.asarray(value, dtype=dtype) if isinstance(value, Discrete) else value


def _wrapped(value: Any) -> Any:
    return value.view(Discrete) if type(value) is np.ndarray and value.dtype.kind in "bi" else value

"""What theta holds while a function is traced: numbers and arrays that are linear combinations of terms.

A scalar is a small dictionary, cheap enough for NumPy's loops over arrays of objects. An array is one sparse
matrix with a row for each element, so that its arithmetic is vectorised over the data.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from optmi.inputs.limits import MAX_TERMS
from optmi.moments.operations import OPERATIONS
from optmi.moments.symbolic import causes
from optmi.moments.symbolic.identities import applied, applied_to_rows
from optmi.moments.tape import Form, Tape, Untraceable, distinct_rows, forms_of, matrix_of

_NUMBER = (float, int, np.floating, np.integer, np.bool_)
_LONG_FORM = 64  # past this, a form becomes one term before it is copied to every row


def _refuse(cause: Callable[[], Untraceable]) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise cause()

    return refuse


class Rules(NamedTuple):
    """What answers NumPy's ufuncs, its other functions, and the attributes of an array."""

    ufunc: Callable[..., Any]
    function: Callable[..., Any]
    attribute: Callable[..., Any]


class Traced:
    """The arithmetic that scalars and arrays share. ``numpy_rules`` builds on it, and sets its ``rules``."""

    __slots__ = ("tape",)
    __array_priority__ = 1e4
    __pandas_priority__ = 10_000
    rules: ClassVar[Rules]
    tape: Tape
    shape: tuple[int, ...]

    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse(causes.branches)
    __float__ = __int__ = __index__ = __round__ = __hash__ = _refuse(causes.converts)
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = _refuse(causes.jumps)

    def __abs__(self) -> Any:
        return apply("abs", self)

    def __add__(self, other: Any) -> Any:
        return add(self, other)

    def __mul__(self, other: Any) -> Any:
        return multiply(self, other)

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __rmul__(self, other: Any) -> Any:
        return self * other

    def __neg__(self) -> Any:
        return self * -1.0

    def __pos__(self) -> Any:
        return self

    def __sub__(self, other: Any) -> Any:
        return self + -lift(other)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * power(other, -1.0)

    def __rtruediv__(self, other: Any) -> Any:
        return power(self, -1.0) * other

    def __pow__(self, other: Any) -> Any:
        return power(self, other)

    def __rpow__(self, other: Any) -> Any:
        return power(other, self)

    def __matmul__(self, other: Any) -> Any:
        return np.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return np.matmul(other, self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return self.rules.ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return self.rules.function(function, args, options)

    def __getattr__(self, name: str) -> Any:
        """Methods such as ``sum``, and ``exp``, which NumPy calls on each element of an array of objects."""
        return self.rules.attribute(self, name)

    def __getitem__(self, key: Any) -> Any:
        return rearrange(lambda places: places[0][key], [self])


class Symbol(Traced):
    """A scalar."""

    __slots__ = ("terms",)
    shape = ()

    def __init__(self, tape: Tape, terms: dict[int, float]) -> None:
        self.tape, self.terms = tape, terms

    @property
    def matrix(self) -> sparse.csr_array:
        return matrix_of([self.form])

    @property
    def form(self) -> Form:
        return tuple(sorted(pair for pair in self.terms.items() if pair[1]))

    def __add__(self, other: Any) -> Any:
        if type(other) is Symbol:
            terms = self.terms.copy()
            for term, coefficient in other.terms.items():
                terms[term] = terms.get(term, 0.0) + coefficient
            return Symbol(self.tape, terms)
        if isinstance(other, _NUMBER):
            return Symbol(self.tape, self.terms | {0: self.terms.get(0, 0.0) + float(other)})
        return add(self, other)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, _NUMBER):
            factor = float(other)
            return Symbol(self.tape, {term: factor * coefficient for term, coefficient in self.terms.items()})
        if type(other) is not Symbol:
            return multiply(self, other)
        for a, b in ((self, other), (other, self)):
            if all(term == 0 for term, _ in a.form):
                return b * a.terms.get(0, 0.0)
        return apply("product", self, other)

    __radd__, __rmul__ = __add__, __mul__


class SymbolArray(Traced):
    """An array of one or more dimensions."""

    __slots__ = ("matrix", "shape")

    def __init__(self, tape: Tape, matrix: sparse.csr_array, shape: tuple[int, ...]) -> None:
        self.tape, self.matrix, self.shape = tape, matrix, shape

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self)) if len(self.shape) == 1 else (self[at] for at in range(len(self)))

    def __setitem__(self, key: Any, value: Any) -> None:
        def assign(places: list[Any]) -> Any:
            places[0][key] = places[1]
            return places[0]

        self.matrix = rearrange(assign, [self, value]).matrix

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if dtype not in (None, object):
            raise causes.stored()
        elements = np.empty(self.matrix.shape[0], dtype=object)
        for at, form in enumerate(forms_of(self.matrix)):
            elements[at] = Symbol(self.tape, dict(form))
        return elements.reshape(self.shape)


def lift(value: Any) -> Any:
    """A Traced if anything in ``value`` is one, and otherwise an array of floats."""
    if isinstance(value, Traced):
        return value
    if isinstance(value, list | tuple) and any(isinstance(each, SymbolArray | np.ndarray) for each in value):
        parts = [lift(each) for each in value]
        return rearrange(np.stack, parts) if tape_of(parts) else np.array(parts)
    array = np.asarray(value)
    if array.dtype != object:
        return array.astype(float, copy=False)
    flat = array.ravel().tolist()
    tape = tape_of(flat)
    if tape is None:
        return array.astype(float)
    return build(
        tape, matrix_of([e.form if isinstance(e, Symbol) else ((0, float(e)),) for e in flat]), array.shape
    )


def tape_of(values: Sequence[Any]) -> Tape | None:
    return next((value.tape for value in values if isinstance(value, Traced)), None)


def build(tape: Tape | None, matrix: sparse.csr_array, shape: tuple[int, ...]) -> Any:
    assert tape is not None
    return SymbolArray(tape, matrix, shape) if shape else Symbol(tape, dict(forms_of(matrix)[0]))


def rows(value: Any, shape: tuple[int, ...] | None = None) -> sparse.csr_array:
    """The coefficients of a lifted value, a row for each element, after broadcasting to ``shape``."""
    if not isinstance(value, Traced):
        flat = np.broadcast_to(value, np.shape(value) if shape is None else shape).flatten()
        return sparse.csr_array(
            (flat, np.zeros(flat.size, np.int64), np.arange(flat.size + 1)), (flat.size, MAX_TERMS)
        )
    if shape is None or shape == value.shape:
        return value.matrix
    matrix = value.matrix
    if np.diff(matrix.indptr).max(initial=0) > max(_LONG_FORM, value.tape.first):
        matrix = apply("product", value, 1.0).matrix
    return matrix[np.broadcast_to(np.arange(matrix.shape[0]).reshape(value.shape), shape).ravel()]


def rearrange(move: Callable[[list[Any]], Any], values: Sequence[Any]) -> Any:
    """Apply a function that only moves elements, such as indexing or stacking, by applying it to their places."""
    lifted = [lift(value) for value in values]
    ends = np.cumsum([0, *(math.prod(value.shape) for value in lifted)])
    places = np.asarray(move([np.arange(a, b).reshape(v.shape) for a, b, v in zip(ends, ends[1:], lifted)]))
    stacked = (
        sparse.vstack([rows(value) for value in lifted], format="csr") if len(lifted) > 1 else rows(lifted[0])
    )
    return build(tape_of(lifted), stacked[places.ravel()], places.shape)


def add(left: Any, right: Any) -> Any:
    left, right = lift(left), lift(right)
    shape = np.broadcast_shapes(left.shape, right.shape)
    return build(tape_of([left, right]), rows(left, shape) + rows(right, shape), shape)


def multiply(left: Any, right: Any) -> Any:
    left, right = lift(left), lift(right)
    if not isinstance(left, Traced):
        left, right = right, left
    shape = np.broadcast_shapes(left.shape, right.shape)
    a = rows(left, shape)
    if not isinstance(right, Traced):
        factors = np.repeat(np.broadcast_to(right, shape).ravel(), np.diff(a.indptr))
        scaled = sparse.csr_array((a.data * factors, a.indices.copy(), a.indptr.copy()), a.shape)
        scaled.eliminate_zeros()
        return build(left.tape, scaled, shape)
    b = rows(right, shape)
    # Multiplying out keeps data and theta apart. It pays when that makes fewer terms than the rows would.
    used_a, used_b = np.unique(a.indices), np.unique(b.indices)
    constant = not used_a.any() or not used_b.any()
    if not constant and (
        not left.tape.expand or len(used_a) * len(used_b) > min(len(distinct_rows([a, b])[0]), 1024)
    ):
        return apply("product", left, right)
    table = [[_product_term(left.tape, s, t) for t in used_b.tolist()] for s in used_a.tolist()]
    row = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
    copies = np.diff(b.indptr)[row]
    in_a = np.repeat(np.arange(a.nnz), copies)
    in_b = b.indptr[row[in_a]] + np.arange(len(in_a)) - np.repeat(np.cumsum(copies) - copies, copies)
    terms = np.array(table, dtype=np.int64).reshape(len(used_a), len(used_b))
    columns = terms[np.searchsorted(used_a, a.indices[in_a]), np.searchsorted(used_b, b.indices[in_b])]
    return build(
        left.tape, sparse.csr_array((a.data[in_a] * b.data[in_b], (row[in_a], columns)), a.shape), shape
    )


def _product_term(tape: Tape, s: int, t: int) -> int:
    return s + t if s == 0 or t == 0 else tape.term("product", ((s, 1.0),), ((t, 1.0),))


def power(base: Any, exponent: Any) -> Any:
    base, exponent = lift(base), lift(exponent)
    if isinstance(exponent, Traced):
        if isinstance(base, Traced):
            return apply("variable_power", base, exponent)
        if (base == 0).any():
            others = power(np.where(base == 0, 1.0, base), exponent) * (base != 0)
            return others + apply("power_of_zero", exponent) * (base == 0)
        return apply("exp", exponent * apply("log", base))
    if not isinstance(base, Traced):
        return base**exponent
    if exponent.ndim == 0 and exponent in (1, 2, 3, 4):
        return base if exponent == 1 else base * power(base, exponent - 1)
    return apply("power", base, exponent)


def apply(operation: str, *arguments: Any) -> Any:
    """One of OPERATIONS on numbers, arrays or symbols. Each distinct row of the arguments makes one term."""
    lifted = [lift(argument) for argument in arguments]
    tape = tape_of(lifted)
    if tape is None:
        return OPERATIONS[operation].value(*lifted)
    shape = np.broadcast_shapes(*(value.shape for value in lifted))
    if not shape:
        forms = [value.form if isinstance(value, Symbol) else ((0, float(value)),) for value in lifted]
        return Symbol(tape, dict(applied(tape, operation, forms)))
    matrices = [rows(value, shape) for value in lifted]
    first, which = distinct_rows(matrices)
    found = applied_to_rows(tape, operation, [matrix[first] for matrix in matrices])
    return SymbolArray(tape, found[which], shape)


def fold(combine: Callable[[Any, Any], Any], value: Any, axis: Any = None, keepdims: bool = False) -> Any:
    """Reduce over axes by an associative function. Going in pairs keeps the expression shallow."""
    value = lift(value)
    axes = range(len(value.shape)) if axis is None else np.atleast_1d(axis) % len(value.shape)
    kept = [1 if at in axes else length for at, length in enumerate(value.shape)]
    shape = kept if keepdims else [length for at, length in enumerate(kept) if at not in axes]
    rest = np.reshape(np.moveaxis(value, list(axes), range(len(axes))), (-1, *shape))
    while len(rest) > 1:
        half = len(rest) // 2
        rest = np.concatenate([combine(rest[:half], rest[half : 2 * half]), rest[2 * half :]])
    return rest[0]

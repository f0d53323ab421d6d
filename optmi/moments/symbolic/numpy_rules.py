"""What each NumPy function does to symbols."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from optmi.moments.symbolic import causes, special_rules
from optmi.moments.symbolic.symbols import Rules, Traced, apply, build, fold, lift, power, rearrange, rows
from optmi.moments.tape import Untraceable


def _of(operation: str) -> Callable[..., Any]:
    return functools.partial(apply, operation)


def _matmul(left: Any, right: Any) -> Any:
    if not left.shape or not right.shape:
        raise ValueError("matmul needs arrays, not scalars")
    if len(right.shape) == 1:
        return _sum(left * right, -1)
    if len(left.shape) == 1:
        return _sum(left[:, None] * right, -2)
    return _sum(left[..., None] * right[..., None, :, :], -2)


def _sum(value: Any, axis: Any = None, keepdims: bool = False) -> Any:
    value = lift(value)
    kept = np.zeros(value.shape, dtype=bool).any(axis=axis, keepdims=True).shape
    into = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), value.shape).ravel()
    entries = rows(value).tocoo()
    total = sparse.csr_array(
        (entries.data, (into[entries.row], entries.col)), (math.prod(kept), entries.shape[1])
    )
    return build(value.tape, total, kept if keepdims else np.zeros(kept).sum(axis=axis).shape)


def _mean(value: Any, axis: Any = None, keepdims: bool = False) -> Any:
    total = _sum(value, axis, keepdims)
    return total * (math.prod(total.shape) / math.prod(lift(value).shape))


def _where(condition: Any, left: Any, right: Any) -> Any:
    if isinstance(lift(condition), Traced):
        raise causes.branches()
    if not np.ndim(condition) and np.ndim(left) == np.ndim(right) == 0:
        return left if condition else right
    return rearrange(lambda places: np.where(condition, *places), [left, right])


def _minimum(a: Any, b: Any) -> Any:
    return -apply("maximum", -a, -b)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, keep in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        a = a if bound is None else keep(lift(a), lift(bound))
    return a


def _dot(left: Any, right: Any) -> Any:
    left, right = lift(left), lift(right)
    if len(right.shape) > 2:
        raise Untraceable("it applies dot to an array of more than two dimensions", "Use @ or np.einsum.")
    return _matmul(left, right) if left.shape and right.shape else left * right


UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: _of(name) for name in ("exp", "log", "expm1", "log1p", "logaddexp", "sin", "cos", "tanh")},
    **dict.fromkeys(("absolute", "fabs"), _of("abs")),
    **dict.fromkeys(("maximum", "fmax"), _of("maximum")),
    **dict.fromkeys(("minimum", "fmin"), _minimum),
    "clip": _clip,
    **dict.fromkeys(("power", "float_power"), power),
    # The symbol goes on the left: an array there would hand the operation straight back to this table.
    "add": lambda a, b: a + b if isinstance(a, Traced) else b + a,
    "multiply": lambda a, b: a * b if isinstance(a, Traced) else b * a,
    "subtract": lambda a, b: a - b if isinstance(a, Traced) else -b + a,
    "divide": lambda a, b: a / b if isinstance(a, Traced) else power(b, -1.0) * a,
    "matmul": _matmul,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "square": lambda x: x * x,
    "sqrt": lambda x: power(x, 0.5),
    "reciprocal": lambda x: power(x, -1.0),
    "arctan": _of("atan"),
    "arcsin": _of("asin"),
    "arcsinh": _of("asinh"),
    "arccosh": lambda x: np.arcsinh(np.sqrt(x - 1) * np.sqrt(x + 1)),
    "arctanh": lambda x: (np.log1p(x) - np.log1p(-x)) / 2,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "arccos": lambda x: np.pi / 2 - np.arcsin(x),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "sinh": lambda x: (np.expm1(x) - np.expm1(-x)) / 2,
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
    "exp2": lambda x: power(2.0, x),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    **special_rules.UFUNCS,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "where": _where,
    "clip": _clip,
    **dict.fromkeys(("max", "amax"), functools.partial(fold, np.maximum)),
    **dict.fromkeys(("min", "amin"), functools.partial(fold, np.minimum)),
    "dot": _dot,
    "outer": lambda a, b: np.ravel(lift(a))[:, None] * np.ravel(lift(b)),
    "shape": lambda value: value.shape,
    "ndim": lambda value: len(value.shape),
    "size": lambda value: math.prod(value.shape),
    "zeros_like": lambda value: value * 0.0,
    "ones_like": lambda value: np.ones(value.shape),
    "full_like": lambda like, fill: lift(fill) + np.zeros(np.shape(like)),
}
_JOINS = {"stack", "column_stack", "hstack", "vstack", "dstack", "concatenate"}
_MOVES = {
    "reshape",
    "ravel",
    "transpose",
    "squeeze",
    "expand_dims",
    "broadcast_to",
    "tile",
    "repeat",
    "take",
    "copy",
}
_MOVES |= {"roll", "flip", "swapaxes", "moveaxis", "atleast_1d", "atleast_2d"}
_COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
_JUMPS = {"sign", "floor", "ceil", "rint", "trunc", "heaviside", "floor_divide", "remainder", "fmod"}
_FOLDS = {"add", "multiply", "maximum", "minimum", "logaddexp"}


def ufunc(called: Any, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """NumPy's and SciPy's elementwise functions.

    ``array += symbol`` gives a new array in place of writing to ``out``, which the statement then binds.
    """
    name = called.__name__
    in_place = "out" in options and options["out"][0] is inputs[0]
    if name in _COMPARISONS:
        raise causes.branches()
    if name in _JUMPS:
        raise causes.jumps(name)
    if method == "reduce" and name in _FOLDS and set(options) <= {"axis", "keepdims"}:
        return fold(called, inputs[0], **{"axis": 0, **options})
    if name not in UFUNCS or method != "__call__" or len(options) > in_place:
        raise causes.no_rule(name if method == "__call__" else f"{name}.{method}")
    return UFUNCS[name](*map(lift, inputs))


def function(called: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    """NumPy's other functions. One without a rule runs on arrays of scalar symbols, which is slower."""
    name = called.__name__
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](*args, **options)
    if name in _JOINS:
        return rearrange(lambda places: called(places, *args[1:], **options), list(args[0]))
    if name in _MOVES:
        return rearrange(lambda places: called(places[0], *args[1:], **options), args[:1])
    return lift(
        called(*map(_as_objects, args), **{key: _as_objects(value) for key, value in options.items()})
    )


def attribute(value: Traced, name: str) -> Any:
    """The attributes and methods of an array."""
    if name in ("T", "ndim", "size"):
        return getattr(np, "transpose" if name == "T" else name)(value)
    if name == "astype":
        return lambda dtype: value if np.dtype(dtype) == float else np.asarray(value, dtype=dtype)
    if name in ("reshape", "flatten", "transpose"):
        return lambda *args: rearrange(lambda places: getattr(places[0], name)(*args), [value])
    if name in UFUNCS:
        return functools.partial(UFUNCS[name], value)
    if name in ("sum", "mean", "dot", "prod", "cumsum", "var", "std", "max", "min", *_MOVES):
        return functools.partial(getattr(np, name), value)
    raise AttributeError(name)


def _as_objects(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_objects, value))
    return np.asarray(value) if isinstance(value, Traced) else value


Traced.rules = Rules(ufunc, function, attribute)

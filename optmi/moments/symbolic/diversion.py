"""Library functions that offer no hook for symbols are diverted to our rules while a function is traced.

A diverted function does what it always does unless an argument holds a symbol, so other threads see no change.
Everything is put back when the trace ends, however it ends.
"""

import contextlib
import functools
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from optmi.moments.symbolic import distributions, special_rules
from optmi.moments.symbolic.symbols import SymbolArray, Traced, lift

_DIVERTING = threading.RLock()
_OWN_ARRAYS = ("numpy.", "scipy.", "pandas.", "optmi.moments.")  # these need a true array from np.array


@contextlib.contextmanager
def diverted() -> Iterator[None]:
    """Inside, ``scipy.stats`` takes symbols, and ``np.array`` makes of them an array that SciPy's ufuncs take."""
    with _DIVERTING, contextlib.ExitStack() as stack:

        def replace(owner: Any, name: str, new: Any) -> None:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, new)

        # A user may hold these already, as in cdf = norm.cdf, so it is their code that is replaced.
        for function, rule in _rules():
            if isinstance(function, types.FunctionType) and not function.__closure__:
                replace(function, "__code__", _code_that_calls(_choosing(rule, _copy(function))))
        for name in ("array", "asarray", "asanyarray"):
            replace(np, name, _lifting(getattr(np, name)))
        yield


def _rules() -> Iterator[tuple[Any, Callable[..., Any]]]:
    for name, rule in special_rules.FUNCTIONS.items():
        yield getattr(special, name), rule
    stats = sys.modules.get("scipy.stats")  # slow to import, and loaded by now if the function uses it
    if stats is not None:
        for name in distributions.CONTINUOUS_METHODS:
            yield getattr(stats.rv_continuous, name), functools.partial(distributions.continuous, name)
        for name in distributions.DISCRETE_METHODS:
            yield getattr(stats.rv_discrete, name), functools.partial(distributions.discrete, name)


def _choosing(rule: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    def choose(*args: Any, **options: Any) -> Any:
        return (rule if _holds_symbols([*args, *options.values()]) else plain)(*args, **options)

    return choose


def _lifting(plain: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(plain)
    def make(*args: Any, **options: Any) -> Any:
        caller = sys._getframe(1).f_globals.get("__name__")
        if f"{caller}.".startswith(_OWN_ARRAYS) or not _holds_symbols(args[:1]):
            return plain(*args, **options)
        if len(args) > 2 or set(options) - {"dtype"} or {*args[1:], *options.values()} - {float, np.float64}:
            return plain(*args, **options)
        found = lift(args[0])
        return SymbolArray(found.tape, found.matrix, found.shape) if found.shape else found

    return make


def _holds_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_symbols, value))
    if isinstance(value, Traced):
        return True
    objects = getattr(getattr(value, "dtype", None), "kind", None) == "O"
    return objects and any(isinstance(each, Traced) for each in np.ravel(value))


def _copy(function: types.FunctionType) -> types.FunctionType:
    found = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    found.__kwdefaults__ = function.__kwdefaults__
    return found


def _code_that_calls(target: Callable[..., Any]) -> types.CodeType:
    """Code runs among the globals of the function that it is put in, so it carries its target as a constant."""

    def template(*args: Any, **options: Any) -> Any:
        call: Any = "target"
        return call(*args, **options)

    code = template.__code__
    return code.replace(co_consts=tuple(target if each == "target" else each for each in code.co_consts))

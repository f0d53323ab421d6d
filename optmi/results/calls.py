"""The calls that led to a result, with their options, for its saved file."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

_LONGEST = 100  # a longer list is data, and is noted only by its size
_NAMES = 4  # columns that an option such as absorb may name. A longer list of text is data
# These options hold a value for each row, unless they name columns.
_DATA = ("data", "cluster", "groups", "obs_weights", "resamples", "absorb", "unit", "time")

Function = TypeVar("Function", bound=Callable[..., Any])


class Recorded:
    """A model, a fit or a result. Its public methods hand its calls, and their own, to whatever they return."""

    _calls: Mapping[str, Mapping[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            public = "Args:" in (cls.__doc__ or "") if name == "__init__" else not name.startswith("_")
            if public and inspect.isfunction(member):
                setattr(cls, name, recorded(member))
            elif public and isinstance(member, classmethod):
                setattr(cls, name, classmethod(recorded(member.__func__)))


def recorded(function: Function) -> Function:
    """Note a call's arguments, defaults included, on the object that it makes."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        found = function(*args, **keywords)
        made = args[0] if function.__name__ == "__init__" else found
        if hasattr(type(made), "_calls"):
            bound = signature.bind(*args, **keywords)
            bound.apply_defaults()
            given, name, earlier = bound.arguments, function.__name__, {}
            if (owner := given.pop("self", None)) is not None:
                name, earlier = f"{type(owner).__name__}.{name}".removesuffix(".__init__"), owner._calls
            elif owner := given.pop("cls", None):
                name = f"{owner.__name__}.{name}"
            while name in earlier:  # as when moments are selected twice
                name += " again"
            given |= given.pop("options", {})
            options = {key: _described(value, key in _DATA) for key, value in given.items()}
            vars(made)["_calls"] = {**earlier, **made._calls, name: options}
        return found

    return cast(Function, call)


def _described(value: Any, data: bool = False) -> Any:
    """An option as plain values. Data and functions are only named."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, Mapping) and len(value) <= _LONGEST:
        return {str(key): _described(each, data) for key, each in value.items()}
    listed = isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim == 1)
    if (
        listed
        and len(value) <= (_NAMES if data else _LONGEST)
        and all(isinstance(each, str) or not data for each in value)
    ):
        return [_described(each, data) for each in value]
    kind = type(value)
    if kind.__module__.startswith("optmi") and not isinstance(value, Mapping) and not hasattr(kind, "_calls"):
        return repr(value) if kind.__repr__ is not object.__repr__ else f"<{kind.__name__}>"
    size = (
        f" of shape {(len(value),) if listed else value.shape}" if listed or hasattr(value, "shape") else ""
    )
    return f"<{getattr(value, '__qualname__', kind.__name__)}{size}>"

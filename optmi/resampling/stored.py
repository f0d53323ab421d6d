"""A task's outcome as plain JSON, and back. Reading builds nothing but arrays and the classes marked ``storable``."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from optmi.inputs.parameters import Box
from optmi.solvers.log import Failure, SolveLog

C = TypeVar("C", bound=type)
_CLASSES: dict[str, type] = {}


def storable(kind: C) -> C:
    """Mark a dataclass or a named tuple. Its name and its fields are then part of the checkpoint's format."""
    _CLASSES[kind.__name__] = kind
    return kind


def encode(value: Any) -> Any:
    """Anything but a JSON scalar or list becomes an object, whose one key says what it is."""
    if isinstance(value, np.ndarray | np.generic):
        return {"array": [value.dtype.name, list(value.shape), encode(value.ravel().tolist())]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, SolveLog):
        counts = [[*key, count] for key, count in value._counts.items()]
        return {"solves": [counts, list(map(list, value._failures))]}
    if _CLASSES.get(type(value).__name__) is type(value):
        return {type(value).__name__: {name: encode(each) for name, each in _fields(value).items()}}
    if type(value) is dict:
        return {"dict": {name: encode(each) for name, each in value.items()}}
    if type(value) in (list, tuple):
        return list(map(encode, value)) if isinstance(value, list) else {"tuple": list(map(encode, value))}
    raise TypeError(f"A {type(value).__name__} cannot go in a checkpoint. Mark its class as storable.")


def decode(tree: Any) -> Any:
    if isinstance(tree, list):
        return list(map(decode, tree))
    if not isinstance(tree, dict):
        return tree
    ((kind, body),) = tree.items()
    if kind == "array":
        return np.array(decode(body[2]), dtype=body[0]).reshape(body[1])[()]
    if kind == "float":
        return float(body)
    if kind == "tuple":
        return tuple(decode(body))
    if kind == "solves":
        log = SolveLog()
        for formulation, solver, count in body[0]:
            log.record(formulation, solver, count)
        for failure in body[1]:
            log.record(failure[0], failure[1], 0, Failure(*failure))
        return log
    fields = {name: decode(each) for name, each in body.items()}
    return fields if kind == "dict" else _CLASSES[kind](**fields)


def digest(*values: Any) -> str:
    """A name for a task, from all that its outcome depends on. Functions and classes count by their names."""
    return hashlib.sha256(json.dumps(_outline(values)).encode()).hexdigest()[:32]


def _outline(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return [value.shape, hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Box):
        return _outline(value.ranges)
    if callable(value):
        return value.__qualname__
    if dataclasses.is_dataclass(value):
        return _outline(_fields(value))
    return list(map(_outline, value.items() if isinstance(value, Mapping) else value))


def _fields(value: Any) -> dict[str, Any]:
    names = value._fields if isinstance(value, tuple) else [each.name for each in dataclasses.fields(value)]  # type: ignore[attr-defined]
    return {name: getattr(value, name) for name in names}

"""A task's outcome as plain JSON, and back; and a task's name. No file names a class of a search."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optmi.inputs.parameters import Box
from optmi.solvers.log import Failure, SolveLog


def encode(value: Any) -> Any:
    """A tuple or a dataclass becomes a list. What else JSON lacks becomes an object, whose one key says what it is."""
    if isinstance(value, np.ndarray | np.generic):
        return {"array": [value.dtype.name, list(value.shape), encode(value.ravel().tolist())]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, SolveLog):
        return {"solves": encode([[(*key, count) for key, count in value._counts.items()], value._failures])}
    if isinstance(value, dict):
        return {"dict": {name: encode(each) for name, each in value.items()}}
    return list(map(encode, _fields(value)))


def decode(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return list(map(decode, tree)) if isinstance(tree, list) else tree
    ((kind, body),) = tree.items()
    if kind == "array":
        return np.array(decode(body[2]), dtype=body[0]).reshape(body[1])[()]
    if kind == "solves":
        log = SolveLog()
        for formulation, solver, count in body[0]:
            log.record(formulation, solver, count)
        for failure in body[1]:
            log.record(failure[0], failure[1], 0, Failure(*failure))
        return log
    return float(body) if kind == "float" else {name: decode(each) for name, each in body.items()}


def digest(*values: Any) -> str:
    """A hash of plain values, such as all that a task depends on. optmi's functions and classes count by name."""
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
    return list(map(_outline, value.items() if isinstance(value, Mapping) else _fields(value)))


def _fields(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return [getattr(value, each.name) for each in dataclasses.fields(value)]
    return value

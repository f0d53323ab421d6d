"""A hash of a function's code and of all that it reads, which is the same in the next run of the same script."""

import hashlib
import io
import sys
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from optmi.errors import warn
from optmi.inputs.packing import Pickler, is_users

_ATOMS = type(None), bool, int, float, complex, str, bytes
_CODE = (
    "code",
    "consts",
    "names",
    "varnames",
    "freevars",
    "argcount",
    "kwonlyargcount",
    "flags",
    "exceptiontable",
)


def fingerprint(value: Any, columns: Mapping[Any, Any] | None = None) -> str:
    """The hash. It covers those ``columns`` that the code names. What cannot be read gets one that matches no other."""
    try:
        return _Reader(columns or {}).hash(value)
    except Exception as error:
        warn(
            f"A checkpoint cannot tell whether this function is the same in another run ({error}), so that run will "
            "do the work again. Remove open files, locks and connections from what the function refers to."
        )
        return uuid.uuid4().hex


class _Reader:
    """Goes where a pickle would. Its bytes would not do: they vary with the order of sets, and with what is shared."""

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        self._columns, self._pickler, self._depth = dict(columns), Pickler(io.BytesIO()), 0
        self._seen: dict[int, tuple[Any, str]] = {}  # it holds each object, so that no id is used again

    def hash(self, value: Any) -> str:
        if type(value) is str and value in self._columns:
            return repr(value) + self.hash(self._columns.pop(value))
        if type(value) in _ATOMS:
            return repr(value)
        if id(value) not in self._seen:
            self._depth += 1
            self._seen[id(value)] = value, f"the one at depth {self._depth}"  # for what refers back to it
            parts = type(value).__name__, [self.hash(each) for each in self._parts(value)]
            self._seen[id(value)] = value, hashlib.sha256(repr(parts).encode()).hexdigest()
            self._depth -= 1
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return value
        if type(value) is dict:
            return value.items()
        if type(value) in (set, frozenset):
            return sorted(map(self.hash, sorted(value, key=repr)))
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            flat = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            return value.dtype.descr, value.shape, hashlib.sha256(flat.data).hexdigest()
        if isinstance(value, CodeType):  # less its file and lines, and with the modules that it may import
            modules = [sys.modules[name] for name in value.co_names if is_users(name)]
            return [getattr(value, f"co_{name}") for name in _CODE], modules
        if isinstance(value, type) and issubclass(value, BaseException):
            return [value.__qualname__]
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return value.py_func, value.targetoptions, value.locals  # its pickle has a random id
        reduced = self._pickler.reducer_override(value)
        if reduced is NotImplemented:
            if isinstance(value, type | FunctionType | ModuleType):
                return _installed(value, getattr(value, "__qualname__", ""))
            reducer = self._pickler.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return _installed(value, reduced)
        return [list(each) if isinstance(each, Iterator) else each for each in reduced]


def _installed(value: Any, name: str) -> tuple[Any, ...]:
    """What goes by its name counts with its file, which a new version changes."""
    module = value if isinstance(value, ModuleType) else sys.modules.get(getattr(value, "__module__", ""))
    file = Path(getattr(module, "__file__", None) or "")
    text = hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else None
    return getattr(module, "__name__", None), name, text

"""Pickles that hold the user's code as it is now, with the globals and closures that it reads.

cloudpickle sends what can be imported by its name. Another process then imports the user's module for itself, and
misses a constant that was set since, or an edit. Here only Python, installed packages and optmi go by name.
"""

import dis
import functools
import importlib
import io
import marshal
import pickle
import re
import sys
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from optmi.errors import InputError

COPIED_BYTES = 1 << 26  # of arrays. A copy shares any further ones with its original
_QUOTES = "__optmi_quotes__"  # marks the globals of a copy that was made with ``quotes``
_ATTRIBUTES = "__name__", "__qualname__", "__module__", "__defaults__", "__kwdefaults__", "__dict__"
_BOOKKEEPING = {
    "__builtins__",
    "__cached__",
    "__loader__",
    "__slotnames__",
    "__spec__",
    "__warningregistry__",
}
_OURS_AND_PYTHONS = {"optmi", *sys.stdlib_module_names}
_CACHED = type(functools.cache(abs))
_REGISTRY = threading.Lock()


class ByValue(dict[str, Any]):
    """Functions that any pickler takes by value."""

    def __reduce__(self) -> tuple[Any, ...]:
        return loads, (dumps(self),)


def dumps(value: Any) -> bytes:
    """Pack a value for another process."""
    try:
        return _dump(value)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Remove open files, locks and connections "
            "from what your functions refer to, or use n_jobs=1."
        ) from error


def loads(packed: bytes) -> Any:
    """Unpack a value, and call ``on_arrival`` of each object in it that has one."""
    value, arrivals = pickle.loads(packed)
    for each in arrivals:
        each.on_arrival()
    return value


class Frozen:
    """A value as it is now, from which this process can make copies. Raises whatever its pickling raises.

    It refuses a value that holds a model. An object that keeps its fits would otherwise double with each new one.
    """

    def __init__(self, value: Any, quotes: bool = False) -> None:
        self._shared: list[Any] = []
        self.packed = _dump(value, self._shared, quotes=quotes)
        self.nbytes = len(self.packed) + sum(
            each.nbytes for each in self._shared if isinstance(each, np.ndarray)
        )

    def copy(self) -> Any:
        shared = self._shared

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, at: int) -> Any:
                return shared[at]

        return Unpickler(io.BytesIO(self.packed)).load()[0]


class Pickler(cloudpickle.Pickler):
    """Takes the user's functions, classes and modules by value.

    With ``lenient``, a module's global, function or class that does not pickle, such as a compiled library, goes by its
    name. With ``quotes``, a function also takes the globals that its strings name, as a formula or ``eval`` reads them.
    """

    def __init__(self, file: Any, lenient: bool = False, quotes: bool = False) -> None:
        super().__init__(file)
        self.arrivals: list[Any] = []
        self._constants: dict[type, dict[int, Any]] = {}
        self._lenient, self._quotes, self._homes = lenient, quotes, dict[int, _Call]()

    def reducer_override(self, obj: Any) -> Any:
        if self._lenient and isinstance(obj, FunctionType | type) and self._needs_its_name(obj):
            return NotImplemented
        if isinstance(obj, FunctionType):
            installed = _has_public_name(obj) and not is_users(obj.__module__)
            return NotImplemented if installed else self._function(obj)
        if isinstance(obj, type):  # an error keeps its class, so that the caller can catch it
            own = is_users(obj.__module__) and not issubclass(obj, BaseException)
            return self._class(obj) if own else super().reducer_override(obj)
        if isinstance(obj, ModuleType) and is_users(obj.__name__):
            return _same, (self._home(vars(obj)),), self._globals(vars(obj), vars(obj).keys() - _BOOKKEEPING)
        if isinstance(
            obj, CodeType
        ):  # with its file's name, for tracebacks. Version 2 always gives the same bytes
            return marshal.loads, (marshal.dumps(obj, 2),)
        if isinstance(obj, CellType):  # filled afterwards, as it may hold the function that holds it
            return CellType, (), None if obj == CellType() else [obj.cell_contents], None, None, _fill
        if isinstance(obj, _CACHED) and is_users(obj.__module__):
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        if type(obj) is functools.cached_property:  # less its lock
            return type(obj), (obj.func,), {"attrname": obj.attrname}
        if type(obj) is weakref.WeakKeyDictionary:  # such as the cache of functools.singledispatch
            return type(obj), (), None, None, iter(obj.items())
        if isinstance(obj, TypeVar) and is_users(obj.__module__):  # by name it would bring its whole module
            return TypeVar, (obj.__name__,)
        if isinstance(obj, ByValue):
            return ByValue, (), None, None, iter(obj.items())
        if hasattr(type(obj), "on_arrival"):
            self.arrivals.append(obj)
        if type(obj) not in self._constants:
            self._constants[type(obj)] = _constants(type(obj))
        return self._constants[type(obj)].get(id(obj), NotImplemented)

    def _needs_its_name(self, obj: Any) -> bool:
        if obj.__module__ == "__main__" or not is_users(obj.__module__) or not _has_public_name(obj):
            return False
        if isinstance(obj, type):
            return not _pickles(self._class(obj))
        return not _pickles([obj.__closure__, *(getattr(obj, name) for name in _ATTRIBUTES)])

    def _function(self, function: FunctionType) -> tuple[Any, ...]:
        space, code = function.__globals__, function.__code__
        module = sys.modules.get(space.get("__name__", ""))
        library = module is not None and vars(module) is space and not is_users(space["__name__"])
        read = {} if library else self._globals(space, _globals_of(code))
        if not library and (self._quotes or _QUOTES in space):
            read |= self._globals(space, _quoted_in(code) - _BOOKKEEPING) | {_QUOTES: True}
        submodules = list(
            _submodules(read.values(), {name for each in _nested(code) for name in each.co_names})
        )
        state = read, {name: getattr(function, name) for name in _ATTRIBUTES}, submodules
        home = module if library else self._home(space)
        return _blank, (code, home, function.__closure__), state, None, None, _complete

    def _class(self, kind: type) -> Any:
        """A new class. Under its tracking id, cloudpickle would write the copied methods onto the original."""
        module = sys.modules[kind.__module__]
        with _REGISTRY:
            registered = module.__name__ in cloudpickle.list_registry_pickle_by_value()
            cloudpickle.register_pickle_by_value(module)
            try:
                make, (*arguments, _tracking_id, extra), (members, slots), *rest = super().reducer_override(
                    kind
                )
            finally:
                if not registered:
                    cloudpickle.unregister_pickle_by_value(module)
        members = {name: each for name, each in members.items() if name not in _BOOKKEEPING}
        return make, (*arguments, None, extra), (members, slots), *rest

    def _home(self, space: dict[str, Any]) -> "_Call":
        """The one new module that the copies of a module, and of its functions, share."""
        return self._homes.setdefault(
            id(space), _Call(_module, space.get("__name__"), space.get("__package__"))
        )

    def _globals(self, space: dict[str, Any], names: Any) -> dict[str, Any]:
        found, module = {name: space[name] for name in sorted(space.keys() & names)}, space.get("__name__")
        for name in found if self._lenient and module != "__main__" and module in sys.modules else ():
            if not _pickles(found[name]):
                found[name] = _Call(getattr, _Call(importlib.import_module, module), name)
        return found


class _Call:
    """Unpickles as ``function(*arguments)``."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._reduced = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


def is_users(name: str | None) -> bool:
    """Whether a module is the user's own Python: a script, a notebook, or a file that is not installed."""
    if not name or name.partition(".")[0] in _OURS_AND_PYTHONS:
        return False
    space = getattr(sys.modules.get(name), "__dict__", {})
    file = space.get("__file__") or next((f"{each}/__init__.py" for each in space.get("__path__") or ()), "")
    return name == "__main__" or (file.endswith(".py") and not _is_installed(name, file))


@functools.cache
def _is_installed(name: str, file: str) -> bool:
    """Whether it was imported from a folder that packages are installed to."""
    folders = Path(file).parents[: name.count(".") + file.endswith("__init__.py") + 1]
    return any(
        each.name in ("site-packages", "dist-packages") or any(each.glob("*.dist-info")) for each in folders
    )


def _dump(value: Any, shared: list[Any] | None = None, lenient: bool = False, quotes: bool = False) -> bytes:
    copied: dict[int, np.ndarray] = {}
    room = COPIED_BYTES

    def persistent_id(_: Any, obj: Any) -> int | None:
        nonlocal room
        if hasattr(type(obj), "on_arrival") and obj.is_fixed:
            raise pickle.PicklingError("it holds a model")
        large = isinstance(obj, np.ndarray) and id(obj) not in copied
        if large and obj.nbytes <= room:
            copied[id(obj)], room = obj, room - obj.nbytes
        elif large or (isinstance(obj, type) and issubclass(obj, BaseException)):
            assert shared is not None
            shared.append(obj)
            return len(shared) - 1
        return None

    kind = Pickler if shared is None else type("Sharing", (Pickler,), {"persistent_id": persistent_id})
    pickler = kind(file := io.BytesIO(), lenient, quotes)
    try:
        pickler.dump((value, pickler.arrivals))  # the list is full by the time that it is reached
    except Exception:
        if lenient:
            raise
        return _dump(value, shared, True, quotes)
    return file.getvalue()


def _pickles(value: Any) -> bool:
    """Whether it does when all that can be imported goes by its name."""
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


def _has_public_name(obj: FunctionType | type) -> bool:
    found: Any = sys.modules.get(obj.__module__ or "")
    for part in obj.__qualname__.split("."):
        found = getattr(found, part, None)
    return found is obj


def _constants(kind: type) -> dict[int, Any]:
    """By id, how to name a library's own objects of a class. It may know them by identity, as it does the marker of an
    option that was left out. NumPy's global random state, which SciPy's distributions hold, is another."""
    homes = list(sys.modules) if kind is object else [kind.__module__] * (kind.__module__ != "builtins")
    return {
        id(value): (getattr, (sys.modules[home], name))
        for home in homes
        for name, value in list(getattr(sys.modules.get(home), "__dict__", {}).items())
        if type(value) is kind and not is_users(home)
    }


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _nested(each)


@functools.lru_cache(maxsize=1024)
def _globals_of(code: CodeType) -> set[str]:
    steps = (step for each in _nested(code) for step in dis.get_instructions(each))
    return {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}


def _quoted_in(code: CodeType) -> set[str]:
    texts = (each for inner in _nested(code) for each in inner.co_consts if isinstance(each, str))
    return set(re.findall(r"\w+", " ".join(texts)))


def _submodules(values: Any, attributes: set[str]) -> Iterator[ModuleType]:
    """Those that code reaches as ``package.module``, which must be imported for it."""
    for package in (each for each in values if isinstance(each, ModuleType)):
        names = (f"{package.__name__}.{each}" for each in sorted(attributes))
        found = [sys.modules[name] for name in names if name in sys.modules]
        yield from (*found, *_submodules(found, attributes))


def _module(name: str | None, package: str | None) -> ModuleType:
    module = ModuleType(name or "")
    vars(module).update(__package__=package, __builtins__=__builtins__)
    return module


def _blank(code: CodeType, home: ModuleType, closure: tuple[CellType, ...] | None) -> FunctionType:
    return FunctionType(code, vars(home), None, None, closure)


def _complete(function: FunctionType, state: tuple[Any, ...]) -> None:
    function.__globals__.update(state[0])
    for name, value in state[1].items():
        setattr(function, name, value)


def _fill(cell: CellType, contents: list[Any]) -> None:
    (cell.cell_contents,) = contents


def _same(value: Any) -> Any:
    return value


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)

"""Public names that load on first use: Pyomo, SciPy and pandas together take over a second to import."""

import contextlib
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any

import lazy_loader


def attach(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """A package's ``__getattr__``, ``__dir__`` and ``__all__``, from the imports in its ``__init__.pyi``."""
    load, listed, names = lazy_loader.attach_stub(package, file)
    return start_method_kept()(load), listed, names


@contextlib.contextmanager
def start_method_kept() -> Iterator[None]:
    """Pyomo's import, and a new pool of joblib's, settle multiprocessing's start method. It is the user's to choose."""
    undecided = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if undecided:
            multiprocessing.set_start_method(None, force=True)

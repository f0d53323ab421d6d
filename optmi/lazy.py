"""Public names that load on first use: Pyomo, SciPy and pandas together take over a second to import."""

import multiprocessing
from collections.abc import Callable
from typing import Any

import lazy_loader


def attach(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """A package's ``__getattr__``, ``__dir__`` and ``__all__``, from the imports in its ``__init__.pyi``."""
    load, listed, names = lazy_loader.attach_stub(package, file)

    def load_as_a_guest(name: str) -> Any:
        """Pyomo's import settles multiprocessing's start method, which is the user's to choose."""
        undecided = multiprocessing.get_start_method(allow_none=True) is None
        found = load(name)
        if undecided:
            multiprocessing.set_start_method(None, force=True)
        return found

    return load_as_a_guest, listed, names

"""The errors and the warning that optmi raises."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class OptmiError(Exception):
    """The root of every error that optmi raises."""


class InputError(OptmiError, ValueError):
    """The data, the model or an option cannot be used. The message names the cause and the remedy."""


class SolverError(OptmiError):
    """A solver is missing, cannot take a problem, or failed on it.

    Attributes:
        formulation: The problem that failed, ready to ``write`` or ``solve``. None if no solve began.
    """

    def __init__(self, message: str, formulation: Any = None) -> None:
        super().__init__(message)
        self.formulation = formulation


class OptmiWarning(UserWarning):
    """A notice about how a result is computed."""


def warn(message: str) -> None:
    """Give a notice, pointed at the first line outside optmi."""
    frame: Any = sys._getframe(1)
    level = 2
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("optmi", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptmiWarning, stacklevel=level)


class _InThisThread:
    """Stands for a warning filter's pattern, and matches whatever is said in the thread that made it."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread


@contextlib.contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Ignore this thread's warnings for a while.

    ``warnings.catch_warnings`` would silence every thread, and for good if two threads overlap in it.
    """
    filters: Any = warnings.filters
    entry = ("ignore", _InThisThread(), Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the filters may have been reset meanwhile
            filters.remove(entry)

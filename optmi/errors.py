"""The errors and the warning that optmi raises."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any, Literal


class OptmiError(Exception):
    """The root of every error that optmi raises. Catch it to catch ``InputError`` and ``SolverError`` alike."""


class InputError(OptmiError, ValueError):
    """The data, the model or an option cannot be used. The message names the cause and the remedy.

    It is a ``ValueError`` too. A fit computes nothing until it is asked a question, so some of these come from the
    first question and not from ``fit``.
    """


class SolverError(OptmiError):
    """A solver is missing, cannot take a problem, or failed on it.

    Args:
        message: What went wrong.
        formulation: The problem that failed.

    Attributes:
        formulation: That problem, ready for ``write``, ``solve`` or ``compare_solvers``. None if no solve began.
    """

    def __init__(self, message: str, formulation: Any = None) -> None:
        super().__init__(message)
        self.formulation = formulation


class OptmiWarning(UserWarning):
    """A notice about how a result is computed, such as a moment function that must be solved numerically.

    To silence these, call ``warnings.simplefilter("ignore", optmi.OptmiWarning)``.
    """


def warn(message: str) -> None:
    """Give a notice, pointed at the first line outside optmi."""
    frame: Any = sys._getframe(1)
    level = 2
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("optmi", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptmiWarning, stacklevel=level)


@contextlib.contextmanager
def treating_warnings(
    action: Literal["ignore", "error"], category: type[Warning] = Warning
) -> Iterator[None]:
    """Filter this thread's warnings for a while.

    ``warnings.catch_warnings`` would filter every thread's, and for good if two threads overlap in it.
    """
    threads = {threading.get_ident()}

    class InThisThread(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() in threads and issubclass(other, category)

    ours: Any = InThisThread("Ours", (Warning,), {})
    warnings.simplefilter(action, ours)
    filters: Any = warnings.filters
    try:
        yield
    finally:
        threads.clear()  # another thread may have copied the filter meanwhile
        with contextlib.suppress(ValueError):
            filters.remove((action, None, ours, None, 0))


def ignoring_warnings() -> contextlib.AbstractContextManager[None]:
    """Ignore this thread's warnings for a while."""
    return treating_warnings("ignore")

"""The progress bar."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from optmi.errors import ignoring_warnings

DELAY = 2  # seconds before a bar shows, so that quick steps print nothing


@contextlib.contextmanager
def bar(total: int, label: str, wanted: bool) -> Iterator[Callable[..., Any]]:
    """A function that counts one item done, or several. It shows only on a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (wanted and watched):
        yield lambda count=1: None
        return
    with _bar_class()(total=total, desc=label, delay=DELAY, leave=False, miniters=1) as shown:
        yield shown.update


@functools.cache
def _bar_class() -> Any:
    with ignoring_warnings():  # a notebook without widgets gets the text bar, and no warning
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm leaves a thread running

    Bar.set_lock(threading.RLock())  # tqdm's own lock would fix multiprocessing's start method for good
    return Bar

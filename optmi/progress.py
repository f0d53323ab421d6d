"""The progress bar."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from optmi.errors import ignoring_warnings

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

DELAY = 2  # seconds before a bar shows, so that quick steps print nothing
TICK = 0.25  # seconds between two looks at the clock


@contextlib.contextmanager
def bar(total: int | None, label: str, wanted: bool = True) -> Iterator[Callable[..., Any]]:
    """A function that counts one item done, or several. It shows only on a terminal or in a notebook.

    With no ``total`` it shows the time spent. That suits a question of many brief steps, or of one long solve.
    """
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (wanted and watched):
        yield lambda count=1: None
        return
    layout, ended = "{desc}: {elapsed}" if total is None else None, threading.Event()
    with _bar_class()(
        total=total, desc=label, delay=DELAY, leave=False, miniters=0, smoothing=0, bar_format=layout
    ) as shown:
        counting = threading.Lock()

        def advance(count: int = 1) -> None:
            with counting:
                shown.update(count)

        def tick() -> None:
            """tqdm draws only when it is told of an item, and the first may take minutes."""
            while not ended.wait(TICK):
                advance(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield advance
        finally:
            ended.set()
            clock.join()


def mapped(function: Callable[[Item], Outcome], items: Sequence[Item], label: str) -> list[Outcome]:
    """``[function(item) for item in items]``, under a bar."""
    outcomes = []
    with bar(len(items), label) as advance:
        for item in items:
            outcomes.append(function(item))
            advance()
    return outcomes


@functools.cache
def _bar_class() -> Any:
    with ignoring_warnings():  # a notebook without widgets gets the text bar, and no warning
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm leaves a thread running

    Bar.set_lock(threading.RLock())  # tqdm's own lock would fix multiprocessing's start method for good
    return Bar

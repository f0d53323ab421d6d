"""Tasks shared between the calling process and local workers, unless the user names one of joblib's back ends.

A worker takes seconds to import the libraries, and compiles each problem anew. So the caller, which has done both,
counts as one of ``n_jobs``, and works alone until the others are ready.
"""

import atexit
import gc
import importlib
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from queue import SimpleQueue
from typing import Any

import joblib
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

Task = tuple[Any, ...]

IDLE_SECONDS = 300  # after which a worker ends, as joblib's do
QUEUING_SECONDS = 0.5
_crews: dict[tuple[int, int], "Crew"] = {}  # by process, since a fork cannot use its parent's, and by size
_hiring = threading.Lock()


def is_wanted() -> bool:
    """Whether no back end is named. joblib then makes a new default each time it is asked."""
    first, second = (joblib.parallel.get_active_backend()[0] for _ in range(2))
    return first is not second and isinstance(first, joblib.parallel.LokyBackend)


class Crew:
    """A pool of processes. ``ready`` is done once one of them has imported what this one has of optmi."""

    def __init__(self, size: int) -> None:
        modules = [name for name in list(sys.modules) if name.partition(".")[0] == "optmi"]
        threads = {
            name: os.environ.get(name, "1") for name in joblib.parallel.LokyBackend.MAX_NUM_THREADS_VARS
        }
        self._pool = ProcessPoolExecutor(
            size, {np.memmap: _by_path}, {}, IDLE_SECONDS, initializer=_load, initargs=(modules,), env=threads
        )
        self._used, self._ended, self._lock = time.monotonic(), False, threading.Lock()
        self.ready: Future[Any] = self._pool.submit(os.getpid)
        self._latest = self.ready

    @classmethod
    def of(cls, size: int) -> "Crew":
        """The last one of this size, unless it has been ended."""
        with _hiring:
            key = os.getpid(), size
            crew = _crews.get(key)
            if crew is None or crew._ended:
                crew = _crews[key] = cls(size)
            elif time.monotonic() - crew._used > IDLE_SECONDS:  # any task starts the workers again
                crew.ready = crew.submit(os.getpid)
            return crew

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """A pool that has broken, been ended or cannot start a process says so in the future."""
        with self._lock:
            try:
                if self._ended:
                    raise BrokenExecutor
                self._used, self._latest = time.monotonic(), self._pool.submit(function, *arguments)
            except (RuntimeError, OSError) as error:
                refused: Future[Any] = Future()
                refused.set_exception(error)
                return refused
            return self._latest

    def outcome(self, future: Future[Any]) -> Any:
        """Raises ``BrokenExecutor`` if a worker died, or another thread ended them all."""
        if future.exception() and self._ended:
            raise BrokenExecutor("The workers were ended.") from future.exception()
        return future.result()

    def end(self) -> None:
        """Kill the workers. loky prints a traceback if it has yet to queue a task, so it gets a moment for that."""
        with self._lock:
            self._ended, deadline = True, time.monotonic() + QUEUING_SECONDS
        while not (self._latest.running() or self._latest.done()) and time.monotonic() < deadline:
            time.sleep(QUEUING_SECONDS / 100)
        self._pool.shutdown(kill_workers=True)


@atexit.register
def _dismiss() -> None:
    """A pool that lasts until Python takes its modules apart prints an error."""
    for (process, _), crew in list(_crews.items()):
        if process == os.getpid():
            crew.end()


def outcomes(
    size: int, here: Callable[..., Any], there: Callable[..., Any], tasks: Iterable[Task]
) -> Generator[Any, None, None]:
    """For each task as it ends, ``here(*task)`` or, from one of ``size`` workers, ``there(*task)``."""
    crew, waiting, returned = Crew.of(size), deque(tasks), SimpleQueue[Future[Any]]()
    count, sent, ready = len(waiting), list[Future[Any]](), crew.ready

    def send(keep: int, last: Future[Any]) -> None:
        """The pool's own thread calls it when a task ends. It sends the next, if more than ``keep`` wait."""
        if (last is ready or not last.exception()) and len(waiting) > keep and (task := _next(waiting)):
            sent.append(future := crew.submit(there, *task))
            future.add_done_callback(returned.put)
            future.add_done_callback(partial(send, keep))

    try:
        own = _next(waiting)
        # That thread is slow while this one computes. So until the end is near, each worker has a second task in line.
        for keep in [0] * size + [2 * size] * size:
            ready.add_done_callback(partial(send, keep))
        for _ in range(count):
            yield here(*own) if own else crew.outcome(returned.get())
            own = _next(waiting) if returned.empty() else None
    finally:
        waiting.clear()
        if any(not each.done() or isinstance(each.exception(), BrokenExecutor) for each in sent):
            crew.end()


def _next(waiting: deque[Task]) -> Task | None:
    """Two threads take from it, so it cannot be looked at first."""
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _by_path(array: np.memmap) -> tuple[Any, ...]:
    return np.memmap, (array.filename, array.dtype, "r")


def _load(modules: Sequence[str]) -> None:
    """Libraries stay for good, so the collector need not walk them, now or later."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the caller ends those that are busy
    gc.disable()
    for name in modules:
        importlib.import_module(name)
    gc.freeze()
    gc.enable()

"""Tasks on the Dask cluster that ``joblib.parallel_config(backend="dask")`` names.

They go to that back end's client, not through ``joblib.Parallel``, which waits for ever on a task that Dask has
given up, and cancels nothing when it is interrupted.
"""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, CancelledError
from functools import partial
from typing import Any

import joblib


class TaskKillsWorkers(Exception):
    """Dask has tried a task as often as it is configured to, and each time the worker died."""


def is_configured() -> bool:
    """Whether joblib's back end is Dask."""
    return "Dask" in type(joblib.parallel.get_active_backend()[0]).__name__


def inside_task() -> bool:
    """Whether this is itself a task of the cluster, which must not wait for tasks that need its place."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _call(function: Callable[..., Any], task: tuple[Any, ...], shared: Any) -> Any:
    """One task, bound to this before it is sent. Dask reads the arguments that it is given as parts of a
    graph, and some versions call a tuple that starts with a function.
    """
    return function(shared, *task)


def outcomes(
    function: Callable[..., Any], shared: Any, tasks: Iterable[tuple[Any, ...]]
) -> Generator[Any, None, None]:
    """Each ``function(shared, *task)`` as it ends. ``shared`` is sent once, and the workers pass it on.

    Raises ``BrokenExecutor``, as a local pool does, when the workers that held ``shared`` are gone.
    """
    from distributed import KilledWorker, as_completed

    backend = joblib.parallel.get_active_backend()[0]
    backend.effective_n_jobs(-1)  # waits for a first worker, as long as ``wait_for_workers_timeout`` allows
    client, options, futures = backend.client, {"pure": False} | backend.submit_kwargs, []
    try:
        sent = client.scatter(shared, hash=False)
    except OSError as error:
        raise BrokenExecutor("The worker that was to take the data is gone.") from error
    try:
        for task in tasks:
            futures.append(client.submit(partial(_call, function, task), sent, **options))
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    except KilledWorker as error:
        raise TaskKillsWorkers from error
    except CancelledError as error:
        raise BrokenExecutor("The workers that held the data are gone.") from error
    finally:
        # A notebook keeps the last traceback, and with it these futures and their tasks, unless they are let go.
        for future in (*futures, sent):
            future.release()

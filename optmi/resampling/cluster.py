"""Tasks on the Dask cluster that ``joblib.parallel_config(backend="dask")`` names.

They go to that back end's client, not through ``joblib.Parallel``, which waits for ever on a task that Dask has
given up, and cancels nothing when it is interrupted.
"""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from typing import Any

import joblib


class TaskKillsWorkers(RuntimeError):
    """Dask has tried a task as often as it is configured to, and each time the worker died."""


def is_configured() -> bool:
    """Whether joblib's back end is Dask."""
    return "Dask" in type(joblib.parallel.get_active_backend()[0]).__name__


def inside_task() -> bool:
    """Whether this is itself a task of the cluster, which must not wait for tasks that need its place."""
    from distributed.utils import thread_state

    return hasattr(thread_state, "execution_state")


def run(
    function: Callable[..., Any], shared: Any, tasks: Iterable[tuple[Any, ...]]
) -> Generator[Any, None, None]:
    """Each ``function(shared, *task)`` as it ends. ``shared`` is sent once, and the workers pass it on."""
    from distributed import KilledWorker, as_completed

    backend, futures = joblib.parallel.get_active_backend()[0], []
    backend.effective_n_jobs(-1)  # waits for a first worker, as long as ``wait_for_workers_timeout`` allows
    options = {"pure": False} | backend.submit_kwargs
    try:
        futures.append(sent := backend.client.scatter(shared, hash=False))
        futures += (backend.client.submit(function, sent, *task, **options) for task in tasks)
        for future in as_completed(futures[1:], loop=backend.client.loop):
            yield future.result()
    except KilledWorker as error:
        raise TaskKillsWorkers from error
    except (CancelledError, OSError) as error:
        raise RuntimeError("The workers that held the data are gone.") from error
    finally:
        # A notebook keeps the last traceback, and with it these futures and their tasks, unless they are let go.
        for future in futures:
            future.release()

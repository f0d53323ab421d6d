"""The one parallel map. It goes through joblib, so ``joblib.parallel_config`` can move it to a cluster."""

import contextlib
import functools
import hashlib
import numbers
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from optmi.errors import InputError, OptmiError
from optmi.inputs import checks

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

ATTEMPTS = 3
JOBS_KEPT = 2  # in each worker, so that a job mapped again is not compiled again
_worker = threading.local()  # compiled problems hold buffers, so no two threads share a job


@dataclass(frozen=True)
class Workers:
    """Where work runs, and whether it shows a progress bar."""

    n_jobs: int = 1
    progress: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.n_jobs, bool) or not isinstance(self.n_jobs, numbers.Integral) or self.n_jobs == 0:
            raise InputError(
                f"n_jobs must be a number of workers, or -1 for every core, not {self.n_jobs!r}."
            )
        checks.flag("progress", self.progress)

    def map(self, job: Callable[[Item], Outcome], items: Sequence[Item], label: str) -> list[Outcome]:
        """``[job(item) for item in items]``, in parallel.

        ``job`` carries the data. It is pickled once and unpickled once in each worker, so what it compiles
        lazily is kept between items. An item should be small, and worth 20 ms of work or more. For one seed
        to fix the result, the items must not depend on ``n_jobs``, nor an outcome on the items before it.
        """
        done: dict[int, Outcome] = {}
        with self._bar(len(items), label) as bar, one_thread():
            n_jobs = self._n_jobs()
            alone = joblib.effective_n_jobs(n_jobs) == 1 and not _on_cluster()
            if alone or len(items) <= 1:
                stream: Iterator[tuple[int, Outcome]] = ((at, job(item)) for at, item in enumerate(items))
            else:
                stream = _in_workers(job, items, n_jobs, label)
            with contextlib.closing(stream):  # type: ignore[type-var]
                for at, outcome in stream:
                    done[at] = outcome
                    bar.update()
        return [done[at] for at in range(len(items))]

    def _n_jobs(self) -> int:
        """The default of 1 gives way to a cluster, or to a count set by ``joblib.parallel_config``."""
        if self.n_jobs != 1:
            return int(self.n_jobs)
        return -1 if _on_cluster() else joblib.parallel.get_active_backend()[1] or 1

    def _bar(self, total: int, label: str) -> Any:
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, and no warning
            from tqdm.auto import tqdm
        return tqdm(total=total, desc=label, delay=2, leave=False, disable=not (self.progress and watched))


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be limited)

    return ThreadpoolController()


def one_thread() -> contextlib.AbstractContextManager[Any]:
    """Limit BLAS to one thread: threads multiply with workers, and their number changes the last bits."""
    return _controller().limit(limits=1)


def _on_cluster() -> bool:
    return "Dask" in type(joblib.parallel.get_active_backend()[0]).__name__


def _in_workers(
    job: Callable[[Item], Outcome], items: Sequence[Item], n_jobs: int, label: str
) -> Iterator[tuple[int, Outcome]]:
    """Yield each outcome once, doing again the work of a worker that dies."""
    try:
        # As an array, the job is shared through a memory map by local workers and scattered once by Dask.
        payload = np.frombuffer(cloudpickle.dumps(job), dtype=np.uint8)
    except (TypeError, AttributeError, cloudpickle.pickle.PicklingError) as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Remove open files, locks and connections "
            "from what your functions refer to, or use n_jobs=1."
        ) from error
    token, waiting = hashlib.sha1(payload.data, usedforsecurity=False).hexdigest(), dict(enumerate(items))
    for attempt in range(1, ATTEMPTS + 1):
        calls = [joblib.delayed(_run)(token, payload, at, item) for at, item in waiting.items()]
        parallel = joblib.Parallel(n_jobs=n_jobs, batch_size=1, return_as="generator_unordered")
        try:
            with _quietly_closed(parallel(calls)) as outcomes:
                for at, outcome in outcomes:
                    del waiting[at]
                    yield at, outcome
            return
        except BaseException as error:
            if not _worker_died(error):
                raise
            if attempt == ATTEMPTS:
                raise OptmiError(
                    f"A worker died {ATTEMPTS} times during '{label}', with {len(waiting)} of {len(items)} "
                    "tasks left, so there is no result. The usual causes are too little memory and a crash in "
                    "the model's own code. Use fewer workers, or n_jobs=1 to see the fault."
                ) from error


@contextlib.contextmanager
def _quietly_closed(outcomes: Any) -> Iterator[Any]:
    try:
        yield outcomes
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of the tasks that an interruption cancels
            outcomes.close()


def _worker_died(error: BaseException) -> bool:
    lost_by_dask = type(error).__name__ in ("KilledWorker", "FutureCancelledError", "CancelledError")
    return isinstance(error, BrokenExecutor) or lost_by_dask


def _run(token: str, payload: np.ndarray, at: int, item: Any) -> tuple[int, Any]:
    jobs = _worker.__dict__.setdefault("jobs", {})
    jobs[token] = jobs.pop(token) if token in jobs else cloudpickle.loads(payload.tobytes())
    if len(jobs) > JOBS_KEPT:
        del jobs[next(iter(jobs))]
    with one_thread():
        return at, jobs[token](item)

"""The one parallel map. It follows joblib, so ``joblib.parallel_config`` can move it to a cluster."""

import contextlib
import functools
import hashlib
import numbers
import signal
import tempfile
import threading
import traceback
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np

from optmi.errors import InputError, OptmiError, ignoring_warnings
from optmi.inputs import checks
from optmi.resampling import cluster, crew, progress
from optmi.resampling.blas import one_thread
from optmi.resampling.checkpoint import Checkpoint
from optmi.resampling.stored import digest

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Runner = Callable[[Callable[..., Any], Any, Iterable[tuple[Any, ...]]], Generator[Any, None, None]]

ATTEMPTS = 3
MAPPED_BYTES = 1 << 18  # a smaller job is sent with each task
JOBS_KEPT = 2  # in each worker, so that a job mapped again is not compiled again
_worker = threading.local()  # compiled problems hold buffers, so no two threads share a job


@dataclass(frozen=True)
class Workers:
    """Where work runs, whether it shows a progress bar, and where finished tasks are kept."""

    n_jobs: int = 1
    progress: bool = True
    checkpoint: Checkpoint | None = None
    scope: str = ""

    def __post_init__(self) -> None:
        if isinstance(self.n_jobs, bool) or not isinstance(self.n_jobs, numbers.Integral) or self.n_jobs == 0:
            raise InputError(
                f"n_jobs must be a number of workers, or -1 for every core, not {self.n_jobs!r}."
            )
        checks.flag("progress", self.progress)

    def within(self, *question: Any) -> "Workers":
        """For a job whose outcomes depend on more than the fit, the label and the item: ``question`` is that more."""
        return replace(self, scope=digest(self.scope, question)) if self.checkpoint else self

    def map(self, job: Callable[[Item], Outcome], items: Sequence[Item], label: str) -> list[Outcome]:
        """``[job(item) for item in items]``, in parallel.

        ``job`` carries the data. It is pickled once and unpickled once in each worker, so what it compiles
        lazily is kept between items. An item should be small, and worth 20 ms of work or more. For one seed
        to fix the result, the items must not depend on ``n_jobs``, nor an outcome on the items before it.
        A single item stays in this process. With a checkpoint, an item that has been done is read from there.
        """
        folder = self.checkpoint
        if folder is None:
            return self._map(job, items, label, lambda at, outcome: None)
        names = [digest(self.scope, label, item) for item in items]
        done = list(map(folder.load, names))
        left = [at for at, found in enumerate(done) if not found]

        def keep(at: int, outcome: Outcome) -> None:
            folder.save(names[left[at]], outcome)
            done[left[at]] = [outcome]

        self._map(job, [items[at] for at in left], label, keep)
        return [outcome for (outcome,) in done]

    def _map(
        self,
        job: Callable[[Item], Outcome],
        items: Sequence[Item],
        label: str,
        finished: Callable[[int, Outcome], None],
    ) -> list[Outcome]:
        done: dict[int, Outcome] = {}
        bar = progress.bar(len(items), label, self.progress)
        with bar as advance, one_thread(), _interrupts_noted() as pressed:
            run = self._runner(job) if len(items) > 1 else None
            if run is None:
                stream = ((at, job(item)) for at, item in enumerate(items))
            else:
                stream = _in_workers(job, items, run, label)
            with contextlib.closing(stream):
                for at, outcome in stream:
                    if pressed:
                        raise KeyboardInterrupt
                    done[at] = outcome
                    finished(at, outcome)
                    advance()
        return [done[at] for at in range(len(items))]

    def _runner(self, job: Callable[[Any], Any]) -> Runner | None:
        """None to work in this process. The default of 1 gives way to a count in ``joblib.parallel_config``."""
        if cluster.is_configured():
            return None if cluster.inside_task() else cluster.outcomes
        n_jobs = int(self.n_jobs) if self.n_jobs != 1 else joblib.parallel.get_active_backend()[1] or 1
        if (count := joblib.effective_n_jobs(n_jobs)) == 1:
            return None
        if crew.is_wanted():
            return functools.partial(_from_crew, count - 1, lambda _, __, at, item: (at, job(item)))
        streams = joblib.parallel.get_active_backend()[0].supports_return_generator
        return functools.partial(_from_joblib if streams else _from_plain_pool, n_jobs)


@contextlib.contextmanager
def _interrupts_noted() -> Generator[list[int], None, None]:
    """A list that Ctrl-C adds to. Compiled code, such as CasADi's conversions, can swallow the exception."""
    pressed: list[int] = []
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield pressed
        return

    def note(number: int, frame: Any) -> None:
        pressed.append(number)
        raise KeyboardInterrupt

    try:
        signal.signal(signal.SIGINT, note)
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _in_workers(
    job: Callable[[Item], Outcome], items: Sequence[Item], run: Runner, label: str
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each outcome once, doing again the work of a worker that dies."""
    try:
        payload = np.frombuffer(cloudpickle.dumps(job), dtype=np.uint8)
    except (TypeError, AttributeError, cloudpickle.pickle.PicklingError) as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Remove open files, locks and connections "
            "from what your functions refer to, or use n_jobs=1."
        ) from error
    token, waiting = hashlib.sha1(payload.data, usedforsecurity=False).hexdigest(), dict(enumerate(items))
    deaths: Counter[int] = Counter()  # by the first task left, so that a long job outlives many workers
    while waiting:
        try:
            tasks = [(token, at, item) for at, item in waiting.items()]
            with contextlib.closing(run(_run, payload, tasks)) as outcomes:
                for at, outcome in outcomes:
                    del waiting[at]
                    yield at, outcome
        except (BrokenExecutor, cluster.TaskKillsWorkers) as error:
            first = min(waiting, default=-1)
            deaths[first] += 1
            if deaths[first] == ATTEMPTS or isinstance(error, cluster.TaskKillsWorkers):
                raise OptmiError(
                    f"Workers keep dying during '{label}', with {len(waiting)} of {len(items)} tasks left, so "
                    "there is no result. The usual causes are too little memory and a crash in the model's own "
                    "code. Give each worker more memory, or run in one process to see the fault."
                ) from error


def _from_crew(
    size: int,
    here: Callable[..., Any],
    function: Callable[..., Any],
    shared: Any,
    tasks: Iterable[tuple[Any, ...]],
) -> Generator[Any, None, None]:
    with _mapped(shared) as payload:
        yield from crew.outcomes(size, here, function, [(payload, *task) for task in tasks])


def _from_joblib(
    n_jobs: int, function: Callable[..., Any], shared: Any, tasks: Iterable[tuple[Any, ...]]
) -> Generator[Any, None, None]:
    parallel = joblib.Parallel(n_jobs=n_jobs, batch_size=1, return_as="generator_unordered")
    with _mapped(shared) as payload:
        outcomes = parallel([joblib.delayed(function)(payload, *task) for task in tasks])
        try:
            for outcome in outcomes:  # noqa: UP028  (yield from would close it, outside the filter below)
                yield outcome
        finally:
            with ignoring_warnings():  # joblib warns of the tasks that an interruption cancels
                outcomes.close()


@contextlib.contextmanager
def _mapped(payload: np.ndarray) -> Generator[np.ndarray, None, None]:
    """A large payload as a memory map, which goes to local workers by its path.

    joblib would make one itself, but then waits a tenth of a second to remove it, at the end of every step.
    """
    if payload.nbytes < MAPPED_BYTES:
        yield payload
        return
    with tempfile.TemporaryDirectory(prefix="optmi-", ignore_cleanup_errors=True) as folder:
        payload.tofile(path := Path(folder, "job"))
        yield np.memmap(path, mode="r")


def _from_plain_pool(
    n_jobs: int, function: Callable[..., Any], shared: Any, tasks: Iterable[tuple[Any, ...]]
) -> Generator[Any, None, None]:
    """For a back end such as "multiprocessing", which returns all outcomes at once, and cannot pickle a lambda."""
    calls = [joblib.delayed(_run_packed)(function, shared, cloudpickle.dumps(task)) for task in tasks]
    try:
        yield from map(cloudpickle.loads, joblib.Parallel(n_jobs=n_jobs, batch_size=1)(calls))
    except _PackedError as packed:
        raise cloudpickle.loads(packed.args[0]) from None


class _PackedError(Exception):
    """Carries a worker's error, pickled by cloudpickle."""


def _run_packed(function: Callable[..., Any], shared: Any, task: bytes) -> Any:
    try:
        return cloudpickle.dumps(function(shared, *cloudpickle.loads(task)))
    except Exception as error:
        error.add_note(f"In the worker:\n{traceback.format_exc()}")
        packed = cloudpickle.dumps(error)
    raise _PackedError(packed)  # with no cause, which the pool would try to pickle once Dask has loaded tblib


def _run(payload: np.ndarray, token: str, at: int, item: Any) -> tuple[int, Any]:
    jobs = _worker.__dict__.setdefault("jobs", {})
    jobs[token] = jobs.pop(token) if token in jobs else cloudpickle.loads(payload.tobytes())
    if len(jobs) > JOBS_KEPT:
        del jobs[next(iter(jobs))]
    with one_thread():
        return at, jobs[token](item)

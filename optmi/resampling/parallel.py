"""The one parallel map. It follows joblib, so ``joblib.parallel_config`` can move it to a cluster."""

import contextlib
import hashlib
import numbers
import signal
import threading
import traceback
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np

from optmi import progress
from optmi.errors import InputError, OptmiError, ignoring_warnings
from optmi.inputs import checks, packing
from optmi.lazy import start_method_kept
from optmi.resampling import cluster
from optmi.resampling.blas import one_thread
from optmi.resampling.checkpoint import Checkpoint
from optmi.resampling.stored import digest

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

ATTEMPTS = 3
PIPED = 1 << 26  # bytes of a job, over all its tasks. Past that joblib shares a file, which costs 0.1 s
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
            raise InputError(f"n_jobs must be a number of workers, or -1 for all cores, not {self.n_jobs!r}.")
        checks.flag("progress", self.progress)

    def within(self, *question: Any) -> "Workers":
        """For a job whose outcomes depend on more than the fit, the label and the item: ``question`` is that more."""
        return replace(self, scope=digest(self.scope, question)) if self.checkpoint else self

    def map(
        self,
        job: Callable[[Item], Outcome],
        items: Sequence[Item],
        label: str,
        restore: Callable[[Any], Outcome] = lambda plain: plain,
    ) -> list[Outcome]:
        """``[job(item) for item in items]``, in parallel.

        ``job`` carries the data. It is pickled once and unpickled once in each worker, so what it compiles
        lazily is kept between items. An item should be small, and worth 20 ms of work or more. For one seed
        to fix the result, the items must not depend on ``n_jobs``, nor an outcome on the items before it.
        A single item stays in this process. With a checkpoint, an item that has been done is read from there,
        with lists in place of tuples and dataclasses. ``restore`` makes that an outcome again.
        """
        folder = self.checkpoint
        names = [digest(self.scope, label, item) for item in items] if folder else []
        done = {at: restore(found) for at, name in enumerate(names) if folder for found in folder.load(name)}
        left = {at: item for at, item in enumerate(items) if at not in done}
        bar, stream = progress.bar(len(left), label, self.progress), self._outcomes(job, left, label)
        with bar as advance, one_thread(), _interrupts_noted() as pressed, contextlib.closing(stream):
            for at, outcome in stream:
                if pressed:
                    raise KeyboardInterrupt
                done[at] = outcome
                if folder:
                    folder.save(names[at], outcome)
                advance()
        return [done[at] for at in range(len(items))]

    def _outcomes(self, job: Any, items: dict[int, Any], label: str) -> Generator[Any, None, None]:
        """Each item's place and outcome as it ends, doing again the work of a worker that dies."""
        n_jobs = None if self.n_jobs == 1 else int(self.n_jobs)  # None gives way to joblib.parallel_config
        run = cluster.run if cluster.is_configured() else partial(_by_joblib, n_jobs)
        alone = cluster.inside_task() if run is cluster.run else joblib.effective_n_jobs(n_jobs) == 1
        if alone or len(items) < 2:
            yield from ((at, job(item)) for at, item in items.items())
            return
        payload = np.frombuffer(packing.dumps(job), dtype=np.uint8)  # joblib can share an array
        token = hashlib.sha256(payload.data).hexdigest()
        waiting = {at: (token, at, packing.dumps(item)) for at, item in items.items()}
        deaths: Counter[int] = Counter()  # by the first task left, so that a long job outlives many workers
        while waiting:
            try:
                with contextlib.closing(run(_run, payload, list(waiting.values()))) as ended:
                    for at, packed in ended:
                        del waiting[at]
                        yield at, packing.loads(packed)
            except _TaskError as failed:
                raise packing.loads(failed.packed) from None
            except RuntimeError as fault:  # a pool that broke, or that another thread's error shut down
                deaths[first := min(waiting, default=-1)] += 1
                if deaths[first] == ATTEMPTS or isinstance(fault, cluster.TaskKillsWorkers):
                    raise OptmiError(
                        f"Workers keep dying during '{label}', with {len(waiting)} of {len(items)} tasks left, so "
                        "there is no result. The usual causes are too little memory and a crash in the model's own "
                        "code. Give each worker more memory, or run in one process to see the fault."
                    ) from fault


def _by_joblib(
    n_jobs: int | None, function: Callable[..., Any], shared: Any, tasks: Sequence[tuple[Any, ...]]
) -> Generator[Any, None, None]:
    """Each ``function(shared, *task)`` as it ends, or all at the end on a back end such as "multiprocessing"."""
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    form = "generator_unordered" if streams else "list"
    shared = shared if shared.nbytes * len(tasks) > PIPED else shared.tobytes()
    with start_method_kept():
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as=form)
        ended = parallel([joblib.delayed(function)(shared, *task) for task in tasks])
    try:
        for each in ended:  # noqa: UP028  (yield from would close it, outside the filter below)
            yield each
    finally:
        if streams:
            with ignoring_warnings():  # joblib warns of the tasks that an interruption cancels
                ended.close()


class _TaskError(Exception):
    """Carries a task's own error. It is no argument, since Dask cuts a long message short."""

    packed: bytes


def _run(payload: Any, token: str, at: int, item: bytes) -> tuple[int, bytes]:
    """One task in a worker. Its outcome or its error goes back packed, which any back end can carry."""
    jobs = _worker.__dict__.setdefault("jobs", {})
    try:
        with one_thread():
            jobs[token] = jobs.pop(token) if token in jobs else packing.loads(bytes(payload))
            if len(jobs) > JOBS_KEPT:
                del jobs[next(iter(jobs))]
            return at, packing.dumps(jobs[token](packing.loads(item)))
    except Exception as error:
        error.add_note(f"In the worker:\n{traceback.format_exc()}")
        failed = _TaskError(type(error).__name__)
        failed.packed = packing.dumps(error)
    raise failed  # with no cause, which a pool would try to pickle once Dask has loaded tblib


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

"""Time a job in a process of its own."""

import math
import multiprocessing
import resource
import sys
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple


class Seconds(float):
    """What a job returns if it has timed itself."""


class Case(NamedTuple):
    """``job`` is timed. It takes what ``setup`` returns, if there is one. ``others`` are compared with it."""

    label: str
    job: Callable[..., Any]
    setup: Callable[[], Any] | None = None
    others: tuple["Case", ...] = ()


class Cost(NamedTuple):
    """Processor seconds and the peak of resident memory. The time is infinite past the cap, and NaN after an error."""

    seconds: float
    megabytes: float = 0.0
    error: str = ""

    def __str__(self) -> str:
        return self.error or f"{float(f'{self.seconds:.2g}'):g} s"


def measure(case: Case, cap: float) -> Cost:
    """The process is forked, so that whatever has been imported is not timed."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(case, cap, writer))
    child.start()
    writer.close()
    try:
        return reader.recv()
    except EOFError:
        return Cost(math.inf, error=f"over {cap:g} s")
    finally:
        child.join()


def _child(case: Case, cap: float, writer: Connection) -> None:
    warnings.simplefilter("ignore")
    try:
        given = () if case.setup is None else (case.setup(),)
        before = _used()[0]
        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(before + cap),) * 2)
        answer = case.job(*given)
    except Exception as error:
        writer.send(Cost(math.nan, error=f"{type(error).__name__}: {error}"[:80]))
    else:
        seconds, megabytes = _used()
        writer.send(Cost(answer if isinstance(answer, Seconds) else seconds - before, megabytes))


def _used() -> tuple[float, float]:
    both = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return sum(each.ru_utime + each.ru_stime for each in both), max(each.ru_maxrss for each in both) / unit

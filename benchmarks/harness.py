"""Time a job beside its baseline and its target, each in a fresh process.

A benchmark file defines functions and lists them: ``main([Case("label", job, baseline=other, seconds=2)])``.
A job does its own set-up and returns the function to be timed. Run a file with words to pick cases by label.
"""

import contextlib
import itertools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

Job = Callable[[], Callable[[], object]]
DATA = Path(os.environ.get("OPTMI_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Case:
    """One measurement. ``seconds`` and ``megabytes`` are targets, as is ``ratio``, the most of job / baseline."""

    label: str
    job: Job
    baseline: Job | None = None
    baseline_label: str = "baseline"
    seconds: float | None = None
    megabytes: float | None = None
    ratio: float | None = None
    cores: int = 1
    repeats: int = 1  # in one process; the median is reported
    rounds: int = 1  # of fresh processes, the job's and the baseline's in turn; the median is reported
    release: str | None = None  # the commit whose library runs the baseline


def main(cases: Sequence[Case]) -> None:
    if sys.argv[1:2] == ["--child"]:
        case = cases[int(sys.argv[2])]
        _measure(getattr(case, sys.argv[3]), case.repeats)
        return
    for at, case in enumerate(cases):
        if not sys.argv[1:] or any(word in case.label for word in sys.argv[1:]):
            print(_line(at, case), flush=True)


def _line(at: int, case: Case) -> str:
    with _library(case.release) as path:
        turns = [("job", {}), ("baseline", path)] if case.baseline else [("job", {})]
        rounds = [
            [_in_child(at, which, case.cores, **more) for which, more in turns] for _ in range(case.rounds)
        ]
    (seconds, megabytes), *others = ([*map(statistics.median, zip(*runs))] for runs in zip(*rounds))
    line = f"{case.label} [{case.cores} core{'s' * (case.cores > 1)}]: {seconds:.3g} s, {megabytes:.0f} MB"
    goals = [(case.seconds, seconds, " s"), (case.megabytes, megabytes, " MB")]
    for other, other_megabytes in others:
        ratios = sorted(job[0] / baseline[0] for job, baseline in rounds)
        line += f"; {case.baseline_label}: {other:.3g} s, {other_megabytes:.0f} MB"
        line += f"; ratio {statistics.median(ratios):.3g}"
        line += f" ({ratios[0]:.3g} to {ratios[-1]:.3g})" * (case.rounds > 1)
        goals.append((case.ratio, statistics.median(ratios), " ratio"))
    verdicts = [f"{goal:g}{unit} {'met' if got <= goal else 'MISSED'}" for goal, got, unit in goals if goal]
    return line + (f"; target {', '.join(verdicts)}" if verdicts else "")


@contextlib.contextmanager
def _library(commit: str | None) -> Iterator[dict[str, str]]:
    """What to add to the environment, for a child to import optmi as it was at a commit."""
    if commit is None:
        yield {}
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        subprocess.run(["git", "archive", "-o", archive, commit], cwd=Path(__file__).parents[1], check=True)
        shutil.unpack_archive(archive, folder)
        yield {"PYTHONPATH": folder}


def _in_child(at: int, which: str, cores: int, **environment: str) -> list[float]:
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(cores))
    command = [sys.executable, sys.argv[0], "--child", str(at), which]
    environment = os.environ | threads | environment
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(printed.stdout.splitlines()[-1])


def _measure(job: Job, repeats: int) -> None:
    """Print the wall time, and the peak of resident memory summed over this process and its workers."""
    run, times, peak, done = job(), [], [_resident(_processes())], threading.Event()

    def watch() -> None:
        for tick in itertools.count():
            if tick % 10 == 0:  # listing the workers is slow enough to disturb the timing
                processes = _processes()
            if done.wait(0.1):
                return
            peak.append(_resident(processes))

    threading.Thread(target=watch, daemon=True).start()
    for _ in range(repeats):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    done.set()
    print(json.dumps([sorted(times)[len(times) // 2], max(*peak, _resident(_processes())) / 1e6]))


def _processes() -> list[psutil.Process]:
    return [psutil.Process(), *psutil.Process().children(recursive=True)]


def _resident(processes: Sequence[psutil.Process]) -> int:
    total = 0
    for process in processes:
        try:
            total += process.memory_info().rss
        except psutil.Error:
            continue
    return total

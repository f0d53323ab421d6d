"""Local workers that share a job with the calling process."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import psutil
import pytest

import optmi
from optmi.resampling import crew
from optmi.resampling.crew import Crew
from optmi.resampling.parallel import Workers

HERE = os.getpid()


def ready(size=1):
    Crew.of(size).ready.result(timeout=120)


def processes(n_jobs=2):
    return set(Workers(n_jobs).map(lambda _: time.sleep(0.02) or os.getpid(), range(12), "draws"))


def test_the_caller_is_one_of_n_jobs_unless_a_back_end_is_named():
    ready()
    shared = processes()
    with joblib.parallel_config(n_jobs=2):
        assert processes(1) == shared
    assert HERE in shared and len(shared) == 2
    with joblib.parallel_config(backend="loky"):
        assert HERE not in processes()


def test_a_short_job_does_not_wait_for_workers_to_start():
    Crew.of(1).end()
    assert Workers(2).map(lambda _: os.getpid(), range(4), "draws") == [HERE] * 4
    assert not Crew.of(1).ready.done()


def test_workers_that_have_ended_for_want_of_work_are_not_waited_for_either(monkeypatch):
    Crew.of(1).end()
    monkeypatch.setattr(crew, "IDLE_SECONDS", 1)
    idle = Crew.of(1)
    psutil.Process(idle.ready.result(timeout=120)).wait(120)
    time.sleep(0.5)  # for the pool to notice
    assert Workers(2).map(lambda _: os.getpid(), range(4), "draws") == [HERE] * 4
    assert not idle.ready.done()
    idle.end()


def test_a_script_that_is_done_before_its_workers_start_prints_nothing():
    script = (
        "from optmi.resampling.parallel import Workers; assert Workers(2).map(abs, [-1, -2], '') == [1, 2]"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120, check=True)
    assert (done.stdout, done.stderr) == (b"", b"")


def test_a_worker_that_dies_costs_no_draw(tmp_path):
    def draw(at, here=HERE):
        if os.getpid() != here:
            (tmp_path / "died").touch()
            psutil.Process().kill()
        return at**2

    ready()
    assert Workers(2).map(draw, range(8), "draws") == [at**2 for at in range(8)]
    assert (tmp_path / "died").exists()


def test_a_worker_that_is_killed_between_jobs_is_replaced():
    ready()
    (worker,) = processes() - {HERE}
    psutil.Process(worker).kill()
    assert worker not in processes()
    ready()
    assert len(processes() - {HERE, worker}) == 1


@pytest.mark.parametrize("in_worker", [False, True])
def test_an_error_arrives_from_either_side_and_ends_the_job(in_worker, tmp_path):
    def draw(at, here=HERE):
        (tmp_path / str(at)).touch()
        if (os.getpid() != here) == in_worker:
            raise optmi.SolverError("No solver succeeded.")
        time.sleep(0.05)

    ready()
    with pytest.raises(optmi.SolverError, match="No solver succeeded"):
        Workers(2).map(draw, range(400), "draws")
    assert len(list(tmp_path.iterdir())) < 200
    assert Workers(2).map(abs, [-1, -2], "draws") == [1, 2]


def test_one_threads_error_costs_another_thread_no_draw():
    def fail(_, here=HERE):
        time.sleep(0.1 if os.getpid() == here else 600)
        raise optmi.SolverError("No solver succeeded.")

    ready()
    with ThreadPoolExecutor(2) as threads:
        sound = threads.submit(Workers(2).map, lambda at: time.sleep(0.02) or at, range(40), "draws")
        failed = threads.submit(Workers(2).map, fail, range(2), "draws")
        assert isinstance(failed.exception(120), optmi.SolverError) and sound.result(120) == [*range(40)]

"""A job that is stopped resumes from its folder, and no other job can use that folder."""

import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import optmi
from optmi.resampling import stored
from tests.resampling.stoppable import JOBS, inequalities, transport

ROOT = Path(__file__).parents[2]


@functools.cache
def unbroken(job):
    return JOBS[job]().project()


def contents(folder):
    return {each.name: (each.read_bytes(), each.stat().st_mtime_ns) for each in folder.iterdir()}


def tasks(folder):
    return sorted(folder.glob("task-*.json"))


def assert_same(found, expected):
    assert found.conf_int().equals(expected.conf_int()) and found.outer.equals(expected.outer)
    assert found.notes == expected.notes and found.solves.table.equals(expected.solves.table)


@pytest.mark.parametrize("job", JOBS)
def test_a_finished_job_is_read_back_and_a_file_cut_short_costs_only_its_own_work(job, tmp_path):
    assert_same(JOBS[job](tmp_path).project(), unbroken(job))
    before, damaged = contents(tmp_path), [*tasks(tmp_path)[::5], tmp_path / "job.json"]
    for at, path in enumerate(damaged):
        path.write_bytes(path.read_bytes()[: (0, 40, -1)[at % 3]])
    assert_same(JOBS[job](tmp_path).project(), unbroken(job))
    after = contents(tmp_path)
    assert {name for name in after if after[name] != before.get(name)} == {path.name for path in damaged}
    assert all(after[name][0] == before[name][0] for name in after)


@pytest.mark.skipif(os.name != "posix", reason="it kills a process group")
@pytest.mark.parametrize(("job", "where"), [("inequalities", []), ("transport", ["dask"])])
def test_a_run_that_is_killed_resumes_to_the_same_numbers(job, where, tmp_path):
    command, left = [sys.executable, "-m", "tests.resampling.stoppable", job, tmp_path, *where], []
    for more in (2, 6):
        wanted = len(tasks(tmp_path)) + more
        with subprocess.Popen(command, cwd=ROOT, start_new_session=True) as run:
            while len(tasks(tmp_path)) < wanted and run.poll() is None:
                time.sleep(0.001)
            os.killpg(run.pid, signal.SIGKILL)
        left.append(len(tasks(tmp_path)))
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert 0 < left[0] < left[1] < len(tasks(tmp_path))
    assert json.loads(printed) == unbroken(job).conf_int().to_numpy().tolist()


def test_each_question_has_its_own_work_in_one_folder(tmp_path):
    questions = [
        {},
        {"alpha": 0.2},
        {"statistic": "max"},
        {"targets": {"f": lambda theta: theta["a"] + theta["b"]}},
        {"targets": {"f": lambda theta: theta["a"] - theta["b"]}},
    ]
    for each in questions:
        assert_same(
            *(inequalities(folder).project(method="gms", **each) for folder in (tmp_path / "a", None))
        )
    for slope in (0.0, 0.4):
        found, expected = (transport(folder).simulated([slope]) for folder in (tmp_path / "b", None))
        assert found.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("job", "change", "words"),
    [
        ("inequalities", {"shift": 1e-4}, "other data or another model"),
        ("inequalities", {"link": lambda x: np.exp(x) + 1e-5 * x}, "other data or another model"),
        ("inequalities", {"top": 3}, "its parameters"),
        ("inequalities", {"seed": 1}, "its seed"),
        ("inequalities", {"draws": 41}, "its draws"),
        ("inequalities", {"kappa": 2}, "its kappa"),
        ("inequalities", {"solver": "ipopt"}, "its solver"),
        ("transport", {"shift": 1e-4}, "its data"),
        ("transport", {"points": "halton"}, "another model"),
        ("transport", {"critical": "parameter-free"}, "its critical value"),
        ("transport", {"seed": 1}, "its seed"),
    ],
)
def test_another_jobs_folder_is_refused_and_left_as_it_was(job, change, words, tmp_path):
    JOBS[job](tmp_path)
    before = contents(tmp_path)
    with pytest.raises(optmi.InputError, match=words):
        JOBS[job](tmp_path, **change)
    assert contents(tmp_path) == before
    JOBS[job](tmp_path, n_jobs=2)


def test_folders_that_are_not_ours(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for folder, words in [
        (tmp_path, "whose they are"),
        (tmp_path / "thesis.tex", "cannot be used"),
        (True, "path"),
    ]:
        with pytest.raises(optmi.InputError, match=words):
            transport(folder)
    (tmp_path / "job.json").write_text('{"format": 99}')
    with pytest.raises(optmi.InputError, match="a later optmi"):
        transport(tmp_path)
    assert len(contents(tmp_path)) == 2


@pytest.mark.parametrize("job", JOBS)
def test_the_folders_of_format_1_open_whole(job, tmp_path):
    """These folders are never made again. Other versions of the solvers round differently, and so take other tasks."""
    shutil.unpack_archive(Path(__file__).with_name("checkpoints-1.zip"), tmp_path)
    folder, fresh = tmp_path / job, tmp_path / "fresh"
    before, fit = contents(folder), JOBS[job](folder)
    assert all(stored.decode(json.loads(text)["content"]) for text, _ in before.values())
    expected = JOBS[job](fresh).project().conf_int().to_numpy()
    assert fit.project().conf_int().to_numpy() == pytest.approx(expected, abs=0.01 * np.ptp(expected))
    assert contents(folder).items() >= before.items()
    assert job != "transport" or {each.name for each in tasks(fresh)} & set(before)

"""A job that is stopped resumes from its folder, and no other job can use that folder."""

import errno
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import optmi
from optmi.inputs.fingerprint import fingerprint
from optmi.resampling.checkpoint import Checkpoint
from tests.resampling.stoppable import JOBS, inequalities, transport

ROOT = Path(__file__).parents[2]
EACH_JOB = [pytest.param("inequalities", marks=pytest.mark.slow), "transport"]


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


@pytest.mark.parametrize("job", EACH_JOB)
def test_a_finished_job_is_read_back_and_a_damaged_file_costs_only_its_own_work(job, tmp_path):
    assert_same(JOBS[job](tmp_path).project(), unbroken(job))
    before, damaged = contents(tmp_path), [*tasks(tmp_path)[::5], tmp_path / "job-2.json"]
    for at, path in enumerate(damaged):
        text = path.read_bytes()
        path.write_bytes((b"", text[:40], text[:-1], b"\xff" * 9, b"[]", text.replace(b"0", b"1"))[at % 6])
    assert_same(JOBS[job](tmp_path).project(), unbroken(job))
    after = contents(tmp_path)
    assert {name for name in after if after[name] != before.get(name)} == {path.name for path in damaged}
    assert all(after[name][0] == before[name][0] for name in after)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it kills a process group")
@pytest.mark.parametrize("where", [[], ["dask"]], ids=["local", "dask"])
@pytest.mark.parametrize("job", JOBS)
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
    JOBS[job](tmp_path / "unbroken").project()
    assert len(tasks(tmp_path)) == len(tasks(tmp_path / "unbroken")), "a run did not know the last one's work"
    assert json.loads(printed) == unbroken(job).conf_int().to_numpy().tolist()


@pytest.mark.slow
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
        ("inequalities", {"shift": 1e-12}, "its data"),
        ("inequalities", {"resampling": "block"}, "its draws"),
        ("inequalities", {"top": 3}, "its parameters"),
        ("inequalities", {"seed": 1}, "its seed"),
        ("inequalities", {"draws": 41}, "its draws"),
        ("inequalities", {"kappa": 2}, "its kappa"),
        ("inequalities", {"solver": "ipopt"}, "its solver"),
        ("transport", {"shift": 1e-4}, "its data"),
        ("transport", {"points": "halton"}, "its points"),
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


def test_only_a_description_with_no_readable_copy_is_an_error(tmp_path):
    transport(tmp_path)
    (tmp_path / "job-2.json").unlink()
    with pytest.raises(optmi.InputError, match="its seed"):
        transport(tmp_path, seed=1)
    (tmp_path / "job-2-copy.json").write_text("{")
    with pytest.raises(optmi.InputError, match="whose they are"):
        transport(tmp_path)


def test_a_write_that_fails_leaves_nothing_behind(tmp_path, monkeypatch):
    def full(path, text, **_):
        path.write_bytes(text[:9].encode())
        raise OSError(errno.ENOSPC, "No space left on device")

    fit = transport(tmp_path / "begun")
    before = contents(tmp_path / "begun")
    monkeypatch.setattr(Path, "write_text", full)
    for work in (fit.project, lambda: transport(tmp_path / "new")):
        with pytest.raises(optmi.InputError, match="No space left"):
            work()
    assert contents(tmp_path / "begun") == before and not contents(tmp_path / "new")


@pytest.mark.parametrize("jobs", [(0, 1), (0, 0)], ids=["two jobs", "one job twice"])
def test_of_runs_that_start_together_only_one_jobs_are_accepted(jobs, tmp_path, monkeypatch):
    def listed(folder):
        """Both find the folder empty."""
        found = listdir(folder)
        if folder == tmp_path:
            together.wait(60)
        return found

    together, listdir = threading.Barrier(2), os.listdir
    monkeypatch.setattr(os, "listdir", listed)
    with ThreadPoolExecutor(2) as threads:
        runs = [threads.submit(Checkpoint.open, tmp_path, {"seed": seed}, "model") for seed in jobs]
    errors = [str(run.exception()) for run in runs if run.exception()]
    assert len(errors) == len(set(jobs)) - 1 and all("its seed" in each for each in errors)


def test_workers_progress_and_unused_columns_are_no_part_of_the_job(tmp_path):
    first = inequalities(tmp_path).identified_set()
    before = contents(tmp_path)
    assert_same(inequalities(tmp_path, unused=1, n_jobs=2).identified_set(), first)
    assert contents(tmp_path) == before


Y = np.random.default_rng(0).uniform(10, 12, size=40)


def median(gap=0.5, extra=0.0, **options):
    """Its moments are flat but for thetas among the data, which are a speck of the range."""

    def moments(w, theta):
        near = 11 < theta["m"] < 15
        return [
            (w["y"] <= theta["m"]) - 0.5,
            0.5 - (w["y"] + gap + (w["extra"] if near else 0) <= theta["m"]),
        ]

    model = optmi.MomentInequalities(moments, {"y": Y, "extra": np.full(40, extra)}, {"m": (-1e3, 1e4)})
    return model.fit(draws=40, **options).project(method="gms")


def bounded(gap=0.5, spread=2, **options):
    """Only thetas near the data explain every row."""
    model = optmi.IncompleteModel(
        {"y": Y},
        {"m": (-100, 100)},
        outcome="y",
        latent=stats.uniform(0, spread),
        interval=lambda u, x, theta: (theta["m"] + u, theta["m"] + u + gap),
    )
    return model.fit(draws=19, **options).project(start={"m": 9.9})


@pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
@pytest.mark.parametrize(
    ("job", "edit"),
    [
        (median, {"gap": 2}),
        pytest.param(median, {"extra": 1}, marks=pytest.mark.slow),
        pytest.param(bounded, {"gap": 2}, marks=pytest.mark.slow),
        pytest.param(bounded, {"spread": 3}, marks=pytest.mark.slow),
    ],
)
def test_an_edited_model_has_its_work_done_again_and_the_first_keeps_its_own(job, edit, tmp_path):
    first, edited = job(checkpoint=tmp_path), job(**edit, checkpoint=tmp_path)
    assert_same(edited, job(**edit))
    assert not edited.conf_int().equals(first.conf_int())
    before = contents(tmp_path)
    assert_same(job(checkpoint=tmp_path), first)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_target_is_known_by_its_code(tmp_path):
    def upper(bonus, folder):
        target = {
            "f": lambda theta: theta["a"] + bonus * theta["b"] * np.exp(-((50 * (theta["b"] - 0.3)) ** 8))
        }
        return inequalities(folder).identified_set(targets=target)

    upper(0, tmp_path)
    assert_same(upper(1, tmp_path), upper(1, None))


def test_a_proof_is_read_back(tmp_path):
    def proved():
        return inequalities(tmp_path).project(method="gms", prove=True, budget=200)

    first, before = proved(), contents(tmp_path)
    assert_same(proved(), first)
    assert contents(tmp_path) == before


def test_another_python_does_the_work_again(tmp_path, monkeypatch):
    expected = transport(tmp_path).simulated([1])
    count = len(tasks(tmp_path))
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert transport(tmp_path).simulated([1]).tolist() == expected.tolist()
    assert len(tasks(tmp_path)) == 2 * count > 0


def test_a_function_that_cannot_be_read_is_never_taken_for_the_same():
    lock = threading.Lock()
    with pytest.warns(optmi.OptmiWarning, match="do the work again"):
        assert fingerprint(lambda: lock) != fingerprint(lambda: lock)


def test_a_selection_rule_for_one_number_at_a_time_resumes(tmp_path):
    data = {"y": np.random.default_rng(0).normal(size=30)}
    model = optmi.MomentInequalities(lambda w, t: [t["mu"] - w["y"]], data, {"mu": (-5, 5)})
    files = []
    for cut in (1, 1, 2):
        fit = model.fit(draws=100, checkpoint=tmp_path)
        fit.project(method="gms", selection=lambda xi, cut=cut: max(xi - cut, 0))
        files.append(len(list(tmp_path.iterdir())))
    assert 2 < files[0] == files[1] < files[2]


def test_a_function_that_numba_compiles_is_known_by_its_code():
    """numba is no dependency, so this has only the shape of its class, with the random id that its pickle holds."""
    kind = type("CPUDispatcher", (SimpleNamespace,), {"__module__": "numba.core.registry"})
    first, again, other = (
        fingerprint(kind(py_func=function, targetoptions={}, locals={}, uuid=at))
        for at, function in enumerate([lambda: 1, lambda: 1, lambda: 2])
    )
    assert first == again != other


SCRIPT = """
import dataclasses, functools
import numpy as np, pandas as pd
from scipy.stats import gamma, norm
from optmi.inputs.fingerprint import fingerprint
{comment}
@dataclasses.dataclass
class Model:
    names: set
    frame: pd.DataFrame

    def __call__(self, w):
        return [norm.cdf(self.frame[name]) + law.mean() + steps(3) for name in self.names if name in {{"a", "b"}}]

@functools.cache
def steps(count):
    return count and {step} + steps(count - 1)

law = gamma(2)
print(fingerprint(Model({{"a", "b", "c"}}, pd.DataFrame({{"a": [1.0], "b": ["text"]}}))))
"""


@pytest.mark.slow
def test_a_script_has_one_fingerprint_in_every_run_until_its_code_changes():
    def printed(seed, **edits):
        command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT.format(**edits)]
        return subprocess.check_output(command, cwd=ROOT, env=os.environ | {"PYTHONHASHSEED": seed})

    first = printed("1", comment="", step=1)
    assert printed("2", comment="# A remark\n", step=1) == first != printed("1", comment="", step=2)


@pytest.mark.parametrize("job", EACH_JOB)
@pytest.mark.parametrize("version", [1, 2])
def test_a_sample_folder_opens_stays_untouched_and_gives_the_right_result(version, job, tmp_path):
    """These folders are never made again."""
    shutil.unpack_archive(Path(__file__).with_name(f"checkpoints-{version}.zip"), tmp_path)
    folder = tmp_path / job
    before = contents(folder)
    assert {json.loads(text)["format"] for text, _ in before.values()} == {version} and tasks(folder)
    assert_same(JOBS[job](folder).project(), unbroken(job))
    assert contents(folder).items() >= before.items()
    with pytest.raises(optmi.InputError, match="its data"):
        JOBS[job](folder, shift=1.0)

"""Real worker processes, of loky and of Dask: equal results, the data's journey, and workers that die."""

import contextlib
import functools
import logging
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import joblib
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin

import optmi
from optmi.resampling.parallel import Workers

RNG = np.random.default_rng(0)
X, Z, U = RNG.normal(size=(3, 40))
DATA = {"y": X + U, "lo": X - 0.3, "hi": X + 0.3, "x": X, "z": X + Z}


@pytest.fixture(scope="module")
def client():
    # One allowed failure in place of three, since each costs the start of a process.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["loky", "dask"])
def n_jobs(request):
    """What to pass as ``n_jobs``, inside the back end. Dask needs no more than the default."""
    if request.param == "loky":
        yield 2
    else:
        request.getfixturevalue("client").wait_for_workers(2, timeout=60)
        with joblib.parallel_config(backend="dask"):
            yield 1


def inequalities(n_jobs):
    def moments(w, theta):
        mu, nu = theta["mu"], theta["nu"]
        return [mu**3 + mu + nu - w["x"] - 0.2, w["z"] - mu, w["y"] * nu + 0.1 - nu**2]

    model = optmi.MomentInequalities(moments, DATA, {"mu": (-2, 2), "nu": (-1, 1)})
    fit = model.fit(draws=120, seed=5, n_jobs=n_jobs, solver={"spur1": "sqp"})
    intervals = fit.project(method="spur1", alpha=0.2, targets={"e": lambda theta: np.exp(theta["mu"])})
    critical = [fit.test([0, 0], method="spur1", alpha=alpha).critical_value for alpha in (0.05, 0.2, 0.4)]
    return [critical, intervals.conf_int(), intervals.solves.table]


def gmm(n_jobs):
    def moments(w, theta):
        residual = w["y"] - np.sinh(theta["b"] * w["x"])
        return [residual * w["x"], residual * w["z"]]

    found = optmi.GMM(moments, DATA, {"b": 0.5}).fit(starts=1).bootstrap(draws=300, seed=5, n_jobs=n_jobs)
    return [found.conf_int(0.1), found.conf_int(0.5, kind="equal-tailed"), found.solves.table]


def transport(n_jobs):
    model = optmi.models.interval_regressor({name: DATA[name][:12] for name in DATA})
    fit = model.fit(draws=9, seed=5, n_jobs=n_jobs)
    intervals, many = fit.project(alpha=0.2, grid=3), model.fit(draws=130, seed=5, n_jobs=n_jobs).test(0.5)
    return [intervals.conf_int(), intervals.solves.table, many.critical_value, many.pvalue]


@functools.cache
def alone(family):
    with joblib.parallel_config(backend="sequential"):
        return family(1)


@pytest.mark.parametrize(
    ("family", "steps"),
    [
        pytest.param(inequalities, {"index", "spur1", "SPUR1"}, marks=pytest.mark.slow),
        (gmm, {"bootstrap"}),
        (transport, {"OTW", "parameter-free draws", "draws"}),
    ],
    ids=["inequalities", "gmm", "transport"],
)
def test_one_seed_gives_one_result_to_the_last_bit_and_nothing_is_printed(family, steps, n_jobs, capfd):
    expected = alone(family)
    assert os.getpid() not in Workers(n_jobs).map(lambda _: os.getpid(), range(2), "draws")
    with jobs_sent() as sent:
        found = family(n_jobs)
    assert steps <= sent, "the model is too small to leave this process"
    for ours, theirs in zip(found, expected, strict=True):
        assert np.array_equal(ours, theirs)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
@pytest.mark.parametrize("family", [inequalities, gmm, transport])
def test_joblibs_other_back_ends_give_the_same_result(family, backend):
    with joblib.parallel_config(backend=backend, n_jobs=2), jobs_sent() as sent:
        found = family(1)
    assert sent
    for ours, theirs in zip(found, alone(family), strict=True):
        assert np.array_equal(ours, theirs)


def test_an_error_that_holds_a_closure_arrives_from_a_plain_pool():
    formulation = optmi.GMM.from_formula("y ~ 1 + x", DATA).fit().formulation("criterion")

    def fail(_):
        raise optmi.SolverError("No solver succeeded.", formulation)

    with joblib.parallel_config(backend="multiprocessing"), pytest.raises(optmi.SolverError) as caught:
        Workers(2).map(fail, range(2), "draws")
    assert caught.value.formulation.name == "criterion"


@contextlib.contextmanager
def jobs_sent():
    """The labels of the steps that have several tasks, and so go to the workers."""
    sent, spread = set(), Workers.map

    def watched(self, job, items, label, *more):
        sent.update([label] * (len(items) > 1))
        return spread(self, job, items, label, *more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Workers, "map", watched)
        yield sent


def test_outcomes_keep_the_order_of_the_items(n_jobs):
    assert Workers(n_jobs).map(lambda at: time.sleep(0.1 * (at == 0)) or at, range(6), "order") == [*range(6)]


def test_the_data_is_packed_once_and_unpacked_once_in_each_worker(n_jobs, tmp_path):
    def note(event):
        with open(tmp_path / event, "a") as log:
            log.write(f"{os.getpid()}\n")

    class Parcel:
        def __reduce__(self):
            note("packed")
            return note, ("unpacked",)

    parcel = Parcel()
    pids = Workers(n_jobs).map(lambda _: parcel or os.getpid(), range(30), "draws")
    assert (tmp_path / "packed").read_text().split() == [str(os.getpid())]
    assert sorted(map(int, (tmp_path / "unpacked").read_text().split())) == sorted(set(pids))


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts the bytes written to a pipe")
def test_large_data_is_written_once_for_local_workers():
    Workers(2).map(abs, [-1, -2], "draws")
    data, before = np.arange(500_000.0), psutil.Process().io_counters().write_chars
    assert Workers(2).map(lambda at: time.sleep(0.01) or data[at], range(30), "draws") == [*range(30)]
    assert data.nbytes <= psutil.Process().io_counters().write_chars - before < 2 * data.nbytes


def test_large_data_reaches_each_dask_worker_once(client):
    def received(dask_worker):
        return dask_worker.state.transfer_incoming_count_total

    data, scheduler, sizes = np.arange(500_000.0), client.cluster.scheduler, []

    class Sizes(SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "processing":
                sizes.append(sum(each.nbytes for each in scheduler.tasks[key].dependencies))
                shared.update(each.key for each in scheduler.tasks[key].dependencies)

    shared, before = set(), client.run(received)
    scheduler.add_plugin(Sizes(), name="sizes")
    with joblib.parallel_config(backend="dask"):
        assert Workers().map(lambda at: data[at], range(30), "draws") == [*range(30)]
    scheduler.remove_plugin("sizes")
    assert len(shared) == 1 and len(sizes) >= 30 and min(sizes) >= data.nbytes
    assert all(count - before[worker] <= 1 for worker, count in client.run(received).items())


def test_an_error_in_a_worker_arrives_whole(n_jobs):
    formulation = optmi.GMM.from_formula("y ~ 1 + x", DATA).fit().formulation("criterion")

    def fail(_):
        raise optmi.SolverError("No solver succeeded.", formulation)

    with pytest.raises(optmi.SolverError, match="No solver succeeded") as caught:
        Workers(n_jobs).map(fail, range(2), "draws")
    assert caught.value.formulation.solve().objective == pytest.approx(0, abs=1e-8)


def test_a_function_that_cannot_be_sent_is_explained(n_jobs):
    lock = threading.Lock()
    with pytest.raises(optmi.InputError, match=r"cannot be sent to the workers.*lock"):
        Workers(n_jobs).map(lambda _: lock.locked(), range(2), "draws")


def test_a_fit_inside_a_dask_task_stays_on_its_worker(client):
    def replicate():
        return {threading.get_ident(), *Workers().map(lambda _: threading.get_ident(), range(3), "draws")}

    with joblib.parallel_config(backend="dask"):
        threads = joblib.Parallel(timeout=60)(joblib.delayed(replicate)() for _ in range(2))
    assert [len(each) for each in threads] == [1, 1]


def test_an_interruption_cancels_what_waits_on_the_cluster(client, tmp_path):
    def work(at):
        (tmp_path / str(at)).touch()
        time.sleep(0.05)

    with joblib.parallel_config(backend="dask"):
        stream = Workers()._outcomes(work, dict(enumerate(range(200))), "draws")
        next(stream)
        with pytest.raises(KeyboardInterrupt) as held:  # a notebook keeps the traceback, and so the tasks
            stream.throw(KeyboardInterrupt())
        assert Workers().map(abs, [-1, -2], "draws") == [1, 2]
    assert held.traceback and len(list(tmp_path.iterdir())) < 100 and not any(client.processing().values())


def test_a_worker_that_dies_costs_no_draw(n_jobs, tmp_path):
    def draw(at):
        if at == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            psutil.Process().kill()
        return at**2

    assert Workers(n_jobs).map(draw, range(8), "draws") == [at**2 for at in range(8)]
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_workers_that_always_die_give_an_error_that_says_so(n_jobs):
    with pytest.raises(optmi.OptmiError, match=r"Workers keep dying during 'draws'.*no result.*memory"):
        Workers(n_jobs).map(lambda at: at or psutil.Process().kill(), range(2), "draws")


def processes(n_jobs=2):
    return set(Workers(n_jobs).map(lambda _: time.sleep(0.02) or os.getpid(), range(12), "draws"))


def test_the_default_of_one_job_gives_way_to_joblibs_configuration():
    assert processes(1) == {os.getpid()}
    with joblib.parallel_config(n_jobs=2):
        assert os.getpid() not in processes(1)


@pytest.mark.slow
def test_a_script_with_workers_prints_nothing():
    script = (
        "from optmi.resampling.parallel import Workers; assert Workers(2).map(abs, [-1, -2], '') == [1, 2]"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120, check=True)
    assert (done.stdout, done.stderr) == (b"", b"")


def test_a_worker_that_is_killed_between_jobs_is_replaced():
    worker = min(processes())
    psutil.Process(worker).kill()
    assert worker not in processes()


@pytest.mark.slow
def test_an_error_ends_the_job_and_is_not_taken_for_a_death(n_jobs, tmp_path):
    def draw(at):
        with open(tmp_path / str(at), "a") as log:
            log.write("run")
        if at == 0:
            raise RuntimeError("The user's own")
        time.sleep(0.05)

    with pytest.raises(RuntimeError, match="The user's own"):
        Workers(n_jobs).map(draw, range(400), "draws")
    assert len(list(tmp_path.iterdir())) < 400 and (tmp_path / "0").read_text() == "run"
    assert Workers(n_jobs).map(abs, [-1, -2], "draws") == [1, 2]


@pytest.mark.slow
def test_one_threads_error_costs_another_thread_no_draw():
    def fail(at):
        time.sleep(600 * at)
        raise optmi.SolverError("No solver succeeded.")

    with ThreadPoolExecutor(2) as threads:
        sound = threads.submit(Workers(2).map, lambda at: time.sleep(0.02) or at, range(40), "draws")
        failed = threads.submit(Workers(2).map, fail, range(2), "draws")
        assert isinstance(failed.exception(120), optmi.SolverError) and sound.result(120) == [*range(40)]

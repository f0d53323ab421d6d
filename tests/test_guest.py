"""optmi leaves the user's process as it found it, and is not upset by what it finds there."""

import shutil
import signal
import subprocess
import sys
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import highspy
import pyomo.environ as pyo
import pytest
import threadpoolctl

import optmi
from optmi.errors import ignoring_warnings, treating_warnings
from optmi.resampling.blas import one_thread
from tests.solvers.test_backends import diet, rosenbrock, solve
from tests.transport.test_transport_formulations import fits

ROOT = Path(__file__).parents[1]
EVERY_FAMILY = """
import numpy as np
import optmi

x, z, u = np.random.default_rng(0).normal(size=(3, 40))
data = {"y": x + u, "lo": x - 0.3, "hi": x + 0.3, "x": x, "z": x + z}
moments = lambda w, theta: [np.exp(theta["mu"]) - w["hi"] - 1, w["z"] + 2 - np.exp(theta["mu"])]
fit = optmi.MomentInequalities(moments, data, {"mu": (-2, 2)}).fit(draws=40)
fit.test([0.4], method="gms").pvalue
fit.formulation("index").solve("ipopt")
fit.formulation("index").write("index.nl")
optmi.GMM.from_formula("y ~ 1 + [x ~ z]", data).fit().bootstrap(draws=40).conf_int()
optmi.models.interval_regressor(data).fit(draws=19).test(0.5).pvalue
s = optmi.Sensitivity(jacobian=np.ones((2, 1)), variance=np.eye(2), gradient=[1], moments=[0, 0.1], estimate=0, n=9)
s.optimal(optmi.ConvexSet(np.eye(2), lambda gamma: [(0, each, 1) for each in gamma.values()]))
"""
STATE = """
import logging, multiprocessing, os, random, signal, sys, threading, warnings
import casadi, joblib, matplotlib, numpy as np, pyomo.common.log, scipy.stats, threadpoolctl
multiprocessing.set_start_method(None, force=True)

def state():
    loggers = logging.getLogger(), logging.getLogger("pyomo")
    return {
        "warnings": list(warnings.filters),
        "logging": [(each.level, each.propagate, list(each.handlers)) for each in loggers],
        "signals": [signal.getsignal(each) for each in signal.Signals],
        "random": (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]),
        "numpy": (np.geterr(), np.get_printoptions()),
        "matplotlib": (dict(dict.items(matplotlib.rcParams)), "matplotlib.pyplot" in sys.modules),
        "threads": threading.enumerate(),
        "blas": [each.num_threads for each in blas.lib_controllers],
        "process": (dict(os.environ), os.getcwd(), sys.stdout, sys.stderr, sys.getrecursionlimit()),
        "start method": multiprocessing.get_start_method(allow_none=True),
    }

blas = threadpoolctl.ThreadpoolController()
blas.limit(limits=2)
before = state()
"""


def python(script, folder):
    (folder / "analysis.py").write_text(script)
    done = subprocess.run([sys.executable, "analysis.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_no_family_changes_the_state_of_the_process(tmp_path):
    changed = "print([name for name, now in state().items() if now != before[name]])"
    assert python(STATE + EVERY_FAMILY + changed, tmp_path) == "[]"


@pytest.mark.slow
def test_the_start_method_of_multiprocessing_is_left_to_the_user(tmp_path):
    script = "import multiprocessing as mp\nfrom optmi import GMM\nmp.set_start_method('spawn')\n"
    assert python(script + "from optmi import Sensitivity\nprint(mp.get_start_method())", tmp_path) == "spawn"
    script = "import multiprocessing as mp\nimport optmi\noptmi.GMM\nfrom optmi.resampling.parallel import Workers\n"
    script += "Workers(2).map(abs, [1, 2], '')\nprint(mp.get_start_method(allow_none=True))"
    assert python(script, tmp_path) == "None"


@pytest.mark.slow
def test_a_module_of_the_users_named_formulations_hides_nothing(tmp_path):
    (tmp_path / "formulations.py").write_text("OWNER = 'user'")
    assert python(f"import formulations\n{EVERY_FAMILY}\nprint(formulations.OWNER)", tmp_path) == "user"


@pytest.mark.slow
@pytest.mark.parametrize("link", [True, False], ids=["with the link", "without it"])
def test_the_wheel_holds_every_formulation_and_installs_only_optmi(link, tmp_path):
    pytest.importorskip("build")
    pytest.importorskip("setuptools", minversion="70.1")
    source = tmp_path / "source"
    for folder in ("optmi", "formulations"):
        shutil.copytree(ROOT / folder, source / folder, symlinks=True, ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    if not link:
        (source / "optmi" / "formulations").unlink()
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", source]
    subprocess.run(command, check=True, capture_output=True)
    names = set(zipfile.ZipFile(next(source.glob("dist/*.whl"))).namelist())
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"optmi"}
    assert {f"optmi/formulations/{each.name}" for each in ROOT.glob("formulations/*.py")} <= names
    assert {
        "optmi/__init__.pyi",
        "optmi/models/__init__.pyi",
    } <= names  # the public names are read from these


@pytest.mark.parametrize("solver", ["ipopt", "cyipopt", "pounce"])
def test_an_options_file_in_the_working_directory_is_not_read(solver, need, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("obj_scaling_factor -1\n")  # turns the minimum into a maximum
    assert solve(rosenbrock(), need(solver)).objective == pytest.approx(3)
    assert solve(rosenbrock(), solver, option_file_name="ipopt.opt").status == "failed"


def own_highs(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVariable(lb=0, ub=1)
    highs.run()
    return highs.getModelStatus().name


@pytest.mark.parametrize("user_first", [True, False])
def test_the_user_chooses_the_number_of_highs_threads(user_first):
    fit, theta = fits("masses")
    program = fit.formulation("worst-case", theta=theta, draw=3)

    def session():
        assert not user_first or own_highs(3) == "kOptimal"
        assert solve(diet(), "highs").objective == pytest.approx(13)
        assert program.solve("column-generation").status == "optimal"
        return own_highs(3)

    with ThreadPoolExecutor(1) as pool:  # a new thread has no pool of HiGHS's yet
        assert pool.submit(session).result() == "kOptimal"


def test_a_time_limit_of_highs_is_for_each_solve():
    compiled = optmi.Solver("highs", time_limit=60).compile(diet())
    assert compiled.solve({}, {}).objective == pytest.approx(13)
    first, clock = compiled._highs, compiled._highs.getRunTime()
    assert compiled.solve({}, {}).objective == pytest.approx(13)
    assert first.getRunTime() == clock  # the second solve was not charged to the first one's clock


def overlapping(context, look):
    """What ``look`` gives in a thread that entered the context second, once the first has left it."""
    inside, left = threading.Event(), threading.Event()

    def second():
        with context():
            inside.set()
            left.wait()
            return look()

    with ThreadPoolExecutor(1) as pool:
        with context():
            seen = pool.submit(second)
            inside.wait()
        left.set()
        return seen.result()


def test_blas_is_limited_until_the_last_thread_is_done_and_no_longer():
    def counts():
        blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        return {each["num_threads"] for each in blas if "scipy_openblas" in each["prefix"]}

    if not counts():
        pytest.skip("NumPy and SciPy were built with another BLAS")
    with threadpoolctl.threadpool_limits(2):
        with one_thread():
            assert counts() == {1}
        assert counts() == {2}
    limit = threadpoolctl.threadpool_limits(2)
    try:
        assert overlapping(one_thread, counts) == {1}
        assert counts() == {2}
    finally:
        limit.restore_original_limits()


def test_only_our_own_threads_warnings_are_ignored():
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        overlapping(ignoring_warnings, lambda: warnings.warn("ours", stacklevel=1))
        with ignoring_warnings(), ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "theirs").result()
        assert warnings.filters == before
    assert [str(each.message) for each in heard] == ["theirs"]


def test_a_warning_becomes_an_error_only_if_it_is_of_the_kind_named():
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        with treating_warnings("error", RuntimeWarning):
            warnings.warn("another kind", UserWarning, stacklevel=1)
            with pytest.raises(RuntimeWarning):
                warnings.warn("this kind", RuntimeWarning, stacklevel=1)
    assert [str(each.message) for each in heard] == ["another kind"]


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="Windows has no interval timer")
@pytest.mark.parametrize("raises", [True, False])
def test_a_signal_during_ipopt_does_what_the_users_handler_says(raises):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(120), initialize=-1.2)
    m.f = pyo.Objective(
        expr=sum(100 * (m.x[i + 1] - m.x[i] ** 2) ** 2 + (1 - m.x[i]) ** 2 for i in range(119))
    )
    compiled, calls = optmi.Solver("ipopt").compile(m), []

    def handler(number, frame):
        calls.append(number)
        if raises:
            raise TimeoutError

    usual = signal.signal(signal.SIGVTALRM, handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.005)
        if raises:
            with pytest.raises(TimeoutError):
                compiled.solve({}, {})
        else:
            assert compiled.solve({}, {}).objective == pytest.approx(0, abs=1e-9)
        assert calls and signal.getsignal(signal.SIGVTALRM) is handler
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)

"""What a person at a terminal sees: Ctrl-C, and the progress bar."""

import contextlib
import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy.stats import norm

import optmi
from optmi.resampling.parallel import Workers

termios = pytest.importorskip("termios")
HERE = Path(__file__).parent


def wait_until(condition):
    deadline = time.monotonic() + 120  # far below the ten minutes that the workers would take
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
def test_ctrl_c_stops_the_workers_and_leaves_the_fit_usable(tmp_path):
    (folder := tmp_path / "workers").mkdir()
    out, started = tmp_path / "out", []
    with out.open("w") as sink:
        child = subprocess.Popen(
            [sys.executable, HERE / "interrupted.py", folder],
            env=os.environ | {"PYTHONPATH": str(HERE.parents[1])},
            stdin=subprocess.PIPE,
            stdout=sink,
            stderr=sink,
            bufsize=0,
            start_new_session=True,
        )
    try:
        # A terminal signals the whole group. Some notebooks signal the session alone.
        for count, send in enumerate([os.killpg, os.kill], 1):
            wait_until(lambda n=2 * count: len(os.listdir(folder)) == n or child.poll() is not None)
            assert child.poll() is None, out.read_text()
            started += psutil.Process(child.pid).children(recursive=True)
            send(child.pid, signal.SIGINT)
            wait_until(lambda n=count: out.read_text().count("interrupted\n") == n)
            assert not [each for each in started if str(each.pid) in os.listdir(folder) and running(each)]
            child.stdin.write(b"\n")
        assert child.wait(120) == 0
        wait_until(lambda: not any(map(running, started)))
        assert out.read_text().split()[:3] == ["interrupted", "interrupted", "True"]
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.stdin.close()
        child.wait()


def test_a_ctrl_c_that_a_library_swallows_still_stops_the_work():
    def work(at):
        done.append(at)
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    done, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Workers().map(work, range(3), "draws")
    finally:
        left = signal.signal(signal.SIGINT, before)
    assert done == [0] and left is signal.default_int_handler


@pytest.mark.parametrize("family", ["inequalities", "transport"])
def test_an_interruption_in_this_process_leaves_no_half_finished_answer(family):
    y, calls = np.random.default_rng(0).normal(size=12), {"made": 0, "stop": None}

    def count():
        calls["made"] += 1
        if calls["made"] == calls["stop"]:
            raise KeyboardInterrupt

    def moments(w, theta):
        count()
        return [float(theta["mu"]) - w["y"] + 0.1, w["y"] - float(theta["mu"])]

    def interval(u, x, theta):
        count()
        return theta["mu"] + u, theta["mu"] + u + 0.1

    def fit():
        if family == "inequalities":
            return optmi.MomentInequalities(moments, {"y": y}, {"mu": (-2, 2)}).fit(draws=5)
        options = {"outcome": "y", "latent": norm(), "interval": interval, "discrepancy": "oty"}
        return optmi.IncompleteModel({"y": y}, {"mu": (-2, 2)}, **options).fit(draws=19)

    def answer(fit):
        options = {"method": "spur1"} if family == "inequalities" else {}
        result = fit.test([0.5], alpha=0.2, **options)
        return result.statistic, result.critical_value, result.pvalue

    with contextlib.ExitStack() as stack:
        if family == "inequalities":
            stack.enter_context(pytest.warns(optmi.OptmiWarning, match="does not trace"))
        untouched, *fits = fit(), fit(), fit()
        calls["made"] = 0
        expected, total = answer(untouched), calls["made"]
        for stopped, stop in zip(fits, (total // 2, total)):
            calls.update(made=0, stop=stop)
            with pytest.raises(KeyboardInterrupt):
                answer(stopped)
            assert answer(stopped) == expected


def test_the_bar_shows_after_two_seconds_on_a_terminal_unless_it_is_turned_off():
    # The maps are nested so that one wait serves them all.
    def in_a_log(_):
        Workers().map(abs, [0], "brief")
        with contextlib.redirect_stderr(log):
            Workers().map(time.sleep, [2.6], "logged")

    log, (screen, terminal) = io.StringIO(), os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with open(terminal, "w") as stderr, open(screen, "rb", buffering=0) as shown:
        with contextlib.redirect_stderr(stderr):
            Workers().map(lambda _: Workers(progress=False).map(in_a_log, [0], "hidden"), [0], "shown")
        print("end", file=stderr, flush=True)
        seen = b""
        while b"end" not in seen:
            seen += shown.read(4096)
    assert b"shown:   0%" in seen  # before its one item has ended
    assert b"hidden" not in seen and b"brief" not in seen
    assert log.getvalue() == ""

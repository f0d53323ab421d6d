"""A job past a size limit is refused before its memory is taken. The families test their remaining limits."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import optmi
from optmi import (
    GMM,
    IncompleteModel,
    MomentInequalities,
)  # here, so that no test counts their import's memory
from optmi.models import entry_game, incomplete_entry_game

Y = np.random.default_rng(0).normal(size=210_000)
NORMAL = stats.norm()


def inequalities(rows, moments, parameters=0):
    box = {f"p{at}": (0, 1) for at in range(parameters)}
    return MomentInequalities(lambda w, theta: [w["y"]] * moments, {"y": Y[:rows]}, box)


def gmm(rows, moments, parameters):
    start = {f"p{at}": 0 for at in range(parameters)}
    return GMM(lambda w, theta: [w["y"] - theta["p0"]] * moments, {"y": Y[:rows]}, start)


def wide(w, theta):
    return [j * w["y"] + theta["a"] for j in range(2000)]


def many(moments):
    rows = Y[: 10 * moments].reshape(10, moments)
    return MomentInequalities(lambda w, theta: w["m"], {"m": rows}, {}).fit(draws=200)


def discrete(rows, outcomes):
    data = {"y": np.arange(rows) % outcomes, "x": np.arange(rows)}
    return IncompleteModel(
        data,
        {},
        outcome="y",
        covariates="x",
        latent=NORMAL,
        support=range(outcomes),
        allowed=lambda y, u, x, t: u < 99,
    )


PAST = {
    "101 free parameters is past the limit of 100": lambda: inequalities(10, 1, 101).fit().project(),
    "501 free parameters is past the limit of 500": lambda: inequalities(10, 1, 501),
    "210,000 rows times 1,000 moments is past the limit of 200,000,000": lambda: inequalities(210_000, 1000),
    "210,000 rows times 2,000 moments is past the limit": lambda: GMM(wide, {"y": Y}, {"a": 0}),
    "209,999 rows times 2,000 moments is past the limit": lambda: MomentInequalities(
        wide, {"y": np.append(Y[1:], np.nan)}, {"a": (0, 1)}, missing="drop"
    ),
    "Draws times moments is past the limit of 200,000,000": lambda: inequalities(10, 201).fit(draws=10**6),
    "too few rows: 4. At least 5": lambda: inequalities(4, 1),
    "fewer than 5 blocks": lambda: inequalities(20, 1).fit(resampling="block", block_length=5),
    "at most 500 moments, an equality counting twice": lambda: many(1001).misspecification(),
    "limit of 500 for a test that forms their": lambda: many(1001).test(method="pa"),
    "limit of 67,108,864": lambda: optmi.AsymptoticTest(np.eye(10), draws=70_000).size,
    "more than 64 cells": lambda: entry_game(
        {"a": Y[:65] > 0, "b": Y[:65] > 1, "x": Y[:65]},
        entry={"A": "a", "B": "b"},
        covariates={"A": {"x": "x"}},
    ),
    "past the limit of 100,000,000": lambda: gmm(110_000, 100, 10),
    "starts=10,001 is past the limit of 10,000": lambda: gmm(10, 1, 1).fit(starts=10_001),
    "257 outcomes, past the limit of 256": lambda: discrete(300, 257),
    "past the limit of 200,000,000 costs": lambda: discrete(900, 256).fit(draws=1).simulated(),
    "2 to 8 firms": lambda: incomplete_entry_game({"a": Y[:9] > 0}, entry=dict.fromkeys("ABCDEFGHI", "a")),
}


@pytest.mark.parametrize("message", PAST)
def test_a_job_past_a_limit_is_refused_at_once(message):
    tracemalloc.start()
    try:
        with pytest.raises(optmi.InputError, match=message):
            PAST[message]()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def greedy(*_):
    return np.empty(1 << 50)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: MomentInequalities(greedy, {"y": Y}, {}),
        lambda: GMM(greedy, {"y": Y}, {"a": 0}),
        lambda: IncompleteModel({"y": Y[:9]}, {}, outcome="y", latent=NORMAL, interval=greedy),
    ],
    ids=["inequalities", "gmm", "transport"],
)
def test_a_function_that_runs_out_of_memory_is_told_the_limit(declare):
    with pytest.raises(optmi.InputError, match=r"ran out of memory.*limit.*200,000,000"):
        declare()


def test_counting_the_moments_leaves_no_trace_in_a_function_that_keeps_its_work():
    def moments(w, theta):
        return [kept.setdefault("y", w["y"]) - theta["a"]]

    kept = {}
    assert GMM(moments, {"y": Y}, {"a": 0}).fit(starts=1).params["a"] == pytest.approx(Y.mean())

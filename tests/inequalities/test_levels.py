"""Sizes in small samples, with the skewed, clustered or persistent data that the papers' own versions fail on."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import optmi
from tests.inequalities.plain_proofs import random_linear


def rate(rejects, samples):
    rng = np.random.default_rng(0)
    return np.mean([rejects(rng) for _ in range(samples)])


def plain(x, **options):
    return optmi.MomentInequalities(lambda w, theta: w["x"], {"x": x}, {}, **options)


def test_the_default_with_no_free_parameter_is_a_test_of_the_model():
    x = np.random.default_rng(0).normal(size=(200, 3)) + np.array([-0.3, 0.5, 0.5])
    given = plain(x).fit()
    assert given.test().reject and given.test().pvalue == given.test(method="gms").pvalue
    assert given.test(second="sn").critical_value == given.test(method="sn").critical_value
    assert plain(x).fit(resampling="block").test().reject
    fixed = optmi.MomentInequalities(lambda w, theta: w["x"] + theta["a"], {"x": x}, {"a": (0, 0)})
    assert fixed.fit().test().statistic == given.test().statistic
    assert "once they are relaxed is not rejected" in str(given.test(method="spur1"))


def test_calibrated_projection_with_skewed_data():
    def rejects(rng):
        data = {"high": rng.lognormal(size=(100, 4))}
        model = optmi.MomentInequalities(lambda w, t: w["high"] - t["mu"], data, {"mu": (0, 5)})
        return model.fit(draws=200).test([np.exp(0.5)], method="calibrated").reject

    assert rate(rejects, 150) < 0.12


def test_calibrated_projection_does_not_depend_on_a_parameters_units():
    x, slopes, resamples = random_linear(5, 2, 6)

    def interval(unit):
        moments = lambda w, t: w["x"] + t["a"] * slopes[:, 0] + t["b"] / unit * slopes[:, 1]  # noqa: E731
        model = optmi.MomentInequalities(moments, {"x": x}, {"a": (-3, 3), "b": (-3 * unit, 3 * unit)})
        return (
            model.fit(resamples=resamples).project(method="calibrated", targets=["a"]).conf_int().to_numpy()
        )

    assert interval(1e3) == pytest.approx(interval(1.0), abs=1e-3)


def test_calibrated_projection_holds_an_exact_fit_when_other_parameters_undo_every_draw():
    """Five shares meet one equality. The linear program gives the first one's range in the sample."""
    y, slopes = np.random.default_rng(0).random(500) < 0.6, np.array([0.9, 0.1, 0.3, 0.7, 0.5])
    model = optmi.MomentInequalities(
        None,
        {"y": y},
        {"q": optmi.Vector(5, range=(0, 1))},
        equalities=lambda w, t: w["y"] - slopes @ t["q"],
        constraints=lambda t: [t["q"].sum() - 1, 1 - t["q"].sum()],
    )
    most = -optimize.linprog(-np.eye(5)[0], A_eq=[slopes, np.ones(5)], b_eq=[y.mean(), 1]).fun
    lower, upper = model.fit(draws=100).project(method="calibrated", targets=["q[0]"]).conf_int().loc["q[0]"]
    assert lower == pytest.approx(0, abs=1e-6) and most + 0.01 < upper < most + 0.1


def test_rcc_of_equalities_is_hotellings_test():
    x = np.random.default_rng(0).normal(0.2, size=(150, 12))
    model = optmi.MomentInequalities(
        None, {"x": x}, {}, equalities=lambda w, t: w["x"], cluster=np.arange(150) // 5
    )
    means = x.reshape(30, 5, 12).mean(axis=1)
    squared = 30 * means.mean(axis=0) @ np.linalg.solve(np.cov(means.T), means.mean(axis=0))
    assert model.fit().test(method="rcc").pvalue == pytest.approx(
        stats.f.sf(squared * 18 / (29 * 12), 12, 18), rel=1e-4
    )


def test_reject_correct_with_unequal_clusters():
    state = np.repeat(
        np.arange(50), np.ceil(stats.lognorm(1.1, scale=5).ppf((np.arange(50) + 0.5) / 50)).astype(int)
    )

    def rejects(rng, mean=0.0):
        x = mean + rng.normal(size=(len(state), 6)) + rng.normal(size=(50, 6))[state]
        return plain(x, cluster=state).fit(draws=200).misspecification().reject_correct

    assert rate(rejects, 150) < 0.09 and rate(lambda rng: rejects(rng, -1.5), 10) >= 0.8


def test_the_default_blocks_suit_the_data():
    def fit(rng, rho):
        x = signal.lfilter([1], [1, -rho], rng.normal(size=(400, 2)), axis=0)[100:]
        return plain(x).fit(draws=200, resampling="block")

    assert rate(lambda rng: fit(rng, 0.8).test().reject, 300) < 0.1
    assert "in blocks of 7 " in " ".join(
        fit(np.random.default_rng(0), 0.0).test().notes
    )  # the cube root of 300


def test_sparse_moments_do_not_hide_a_wrong_model(shared):
    """The guide's portfolio data, whose SN set is empty, and in whose resamples some moments are all but constant."""

    def moments(w, theta):
        return [w[f"a{j}"] + w[f"b{j}"] * theta["theta"] for j in range(1, 41)]

    model = optmi.MomentInequalities(
        moments, pd.read_csv(shared("portfolio_firm1_v0.csv")), {"theta": (-40, 100)}
    )
    assert 0 < model.fit().misspecification().lower_bound < 0.222920

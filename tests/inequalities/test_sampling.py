"""Untraced moments, clusters, blocks and preliminary estimates, and coverage under misspecification."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import optmi
from replication import andrews_kwon
from tests.inequalities.examples import (
    REGRESSION_BOX,
    between,
    interval_data,
    interval_model,
    regression,
    regression_data,
    untraceable,
)


def curved(w, t):
    return [np.exp(t["mu"] * (1 + w["x"])) - w["low"], w["high"] - 0.3 - np.exp(t["mu"] * (1 + w["x"]))]


@pytest.mark.slow
@pytest.mark.parametrize(("moments", "box"), [(curved, {"mu": (-1, 1)}), (regression, REGRESSION_BOX)])
def test_untraced_moments_give_the_traced_answers(moments, box, tmp_path):
    traced = optmi.MomentInequalities(moments, regression_data(), box).fit(draws=40)
    numerical = optmi.MomentInequalities(untraceable(moments), regression_data(), box).fit(draws=40)
    with pytest.warns(optmi.OptmiWarning, match="does not trace, because it converts theta"):
        index = numerical.misspecification()
    assert index.estimate == pytest.approx(traced.misspecification().estimate, abs=1e-6)
    assert index.interval == pytest.approx(
        traced.misspecification().interval, abs=0.01 * np.ptp(index.interval)
    )
    assert "numerically" in index.summary()
    for method, statistic in (("spur2", None), ("gms", "max"), ("pa", "summax"), ("sn2s", None)):
        expected, found = (
            fit.project(method=method, statistic=statistic, targets=list(box)[-1]).conf_int().to_numpy()
            for fit in (traced, numerical)
        )
        assert (np.abs(found - expected) <= 0.01 * np.diff(expected)).all(), method
    with pytest.raises(optmi.InputError, match=r"cannot be written.*numerically"):
        numerical.formulation("index").write(tmp_path / "index.nl")


@pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
def test_moments_that_jump_in_theta():
    data = interval_data(0.3)
    medians = lambda w, t: [(w["low"] <= t["mu"]) - 0.5, (w["high"] >= t["mu"]) - 0.5]  # noqa: E731
    fit = optmi.MomentInequalities(medians, data, {"mu": (-8, 9)}).fit(draws=100)
    grid = np.sort(data.to_numpy().ravel())[50:-50]
    worst = [max(-m.mean() / m.std() for m in medians(data.to_dict("series"), {"mu": mu})) for mu in grid]
    assert fit.misspecification().estimate == pytest.approx(min(worst), abs=1e-3)
    accepted = [mu for mu in grid if not fit.test([mu], method="gms").reject]
    assert list(fit.project(method="gms").conf_int().loc["mu"]) == pytest.approx(
        [accepted[0], accepted[-1]], abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
def test_untraced_constraints_and_targets():
    def ends(wrap):
        disc = lambda t: 1 - wrap(t["a"]) ** 2 - t["b"] ** 2  # noqa: E731
        fit = optmi.MomentInequalities(regression, regression_data(), REGRESSION_BOX, constraints=disc).fit(
            draws=100
        )
        return fit.project(method="gms", targets={"f": lambda t: wrap(t["a"]) * t["b"]}).conf_int().to_numpy()

    assert ends(float) == pytest.approx(ends(lambda x: x), abs=2e-3)


def test_a_simulator_with_fresh_random_numbers_is_refused():
    noisy = lambda w, t: w["low"] + t["mu"] * np.random.default_rng().normal(size=200)  # noqa: E731
    with pytest.raises(optmi.InputError, match="fixed seed"):
        optmi.MomentInequalities(noisy, interval_data(), {"mu": (1, 2)}).fit().test([1], method="gms")


def test_copies_of_a_row_in_one_cluster_add_nothing():
    data = interval_data(-0.1, 60)
    copies = pd.concat([data] * 3).assign(market=lambda frame: [f"m{row:02}" for row in frame.index])
    single = interval_model(-0.1, 60).fit(draws=100)
    clustered = optmi.MomentInequalities(between, copies, {"mu": (-5, 5)}, cluster="market").fit(draws=100)
    assert clustered.misspecification().interval == pytest.approx(
        single.misspecification().interval, abs=1e-4
    )
    for method in ("spur2", "gms", "rms", "pa", "sn", "eb2s"):
        found, expected = (fit.test([0.3], method=method) for fit in (clustered, single))
        assert (found.statistic, found.critical_value) == pytest.approx(
            (expected.statistic, expected.critical_value), rel=1e-3
        )


def rejections(make, repetitions, **options):
    return np.mean(
        [
            make(np.random.default_rng(seed)).fit(draws=199, seed=seed, **options).test(method="gms").reject
            for seed in range(repetitions)
        ]
    )


@pytest.mark.slow
def test_clustered_data_hold_the_level_only_with_cluster():
    def make(rng, **options):
        group = np.repeat(np.arange(60), rng.integers(2, 14, size=60))
        x = rng.normal(size=(60, 2))[group] + rng.normal(size=(len(group), 2))
        return optmi.MomentInequalities(lambda w, t: w["x"], {"x": x, "group": group}, {}, **options)

    assert 0.02 < rejections(lambda rng: make(rng, cluster="group"), 300) < 0.09
    assert rejections(make, 100) > 0.2


def test_a_time_series_holds_the_level_only_with_blocks():
    def make(rng):
        x = signal.lfilter([1], [1, -0.6], rng.normal(size=(600, 2)), axis=0)
        return optmi.MomentInequalities(lambda w, t: w["x"], {"x": x}, {})

    assert 0.02 < rejections(make, 200, resampling="block", block_length=20) < 0.11
    assert rejections(make, 100) > 0.2


def test_the_hac_variance_is_bartletts():
    x = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=300)) - 0.3
    u = x - x.mean()
    variance = sum((1 - abs(lag) / 8) * np.mean(u * np.roll(u, lag)) for lag in range(-7, 8))
    fit = optmi.MomentInequalities(lambda w, t: w["x"], {"x": x}, {}).fit(
        draws=20_000, resampling="normal", block_length=8
    )
    found = fit.test(method="gms", statistic="max")
    assert found.statistic == pytest.approx(-np.sqrt(300 / variance) * x.mean())
    assert found.critical_value == pytest.approx(stats.norm.ppf(0.95), abs=0.04)


def test_a_preliminary_estimate_is_made_again_in_each_draw():
    data, box = interval_data(n=300), {"mu": (-5, 5)}
    two_step = optmi.MomentInequalities(
        lambda w, t, low: w["high"] - low - t["mu"], data, box, preliminary=lambda w: w["low"].mean()
    )
    difference = data["high"] - data["low"]
    many, few = two_step.fit(draws=1000), two_step.fit(draws=20)
    tests = [many.test([difference.mean() + t * difference.sem()], method="gms") for t in (1.45, 1.85)]
    assert [test.reject for test in tests] == [False, True]  # it would turn at 1.16 with the estimate known
    end = few.project(method="gms").conf_int().loc["mu", "upper"]
    assert [few.test([mu], method="gms").reject for mu in (end, end + 1e-4)] == [False, True]
    with pytest.raises(optmi.InputError, match="no theory"):
        two_step.fit().test([0])


@pytest.mark.parametrize(
    ("model", "fit", "message"),
    [
        ({}, {"resampling": "block"}, "no theory for time series"),
        ({}, {"resampling": "normal"}, "normal draws cannot"),
        ({}, {"block_length": 5}, "needs resampling='block'"),
        ({}, {"resampling": "block", "block_length": 90}, "fewer than 5 blocks"),
        ({"cluster": np.arange(200) // 4}, {"resampling": "block"}, "Use one of them"),
        ({"cluster": np.arange(200) % 3}, {}, "too few clusters: 3"),
        ({"cluster": np.arange(200) // 4}, {"resamples": np.zeros((50, 200), int)}, r"\(draws, 50\)"),
        ({}, {"resamples": np.full((50, 200), 200)}, "from 0 to 199"),
        ({}, {"draws": 10}, "draws=20"),
        ({}, {"kappa": -1}, "kappa"),
    ],
)
def test_a_combination_without_theory_is_refused(model, fit, message):
    with pytest.raises(optmi.InputError, match=message):
        interval_model(**model).fit(**fit).test([0])


def test_constant_moments():
    data = interval_data().assign(rare=np.arange(200) < 2)
    flat = optmi.MomentInequalities(
        lambda w, t: between(w, t) | {"flat": 0 * w["low"] + t["mu"]}, data, {"mu": (-5, 5)}
    )
    for ask in (
        lambda fit: fit.test([0.2]),
        lambda fit: fit.project(method="gms"),
        lambda fit: fit.misspecification(),
    ):
        with pytest.raises(optmi.InputError, match="'flat' is constant"):
            ask(flat.fit())
    assert flat.fit().project(method="sn").conf_int().loc["mu", "lower"] == pytest.approx(0, abs=1e-5)
    resamples = np.random.default_rng(0).integers(200, size=(100, 200))
    rare = optmi.MomentInequalities(lambda w, t: w["rare"] * (w["high"] - t["mu"]), data, {"mu": (-5, 5)})
    counts = rare.fit(resamples=resamples).test([0], method="gms").counts
    assert counts["resamples with a constant moment"] == (resamples >= 2).all(axis=1).sum() > 0


@pytest.mark.slow
def test_spur2_covers_where_gms_does_not_and_keeps_its_power():
    covered = andrews_kwon.acceptance(gap=-0.4, theta=0.0, repetitions=30, draws=60)
    assert covered["spur2"] >= 0.9 and covered["gms"] <= 0.3
    missed = andrews_kwon.acceptance(gap=1.0, theta=0.65, repetitions=30, draws=60)
    assert missed["gms"] < 0.6 and missed["spur2"] <= missed["gms"] + 0.1


def test_too_many_distinct_rows_are_solved_numerically_with_a_notice():
    x = np.random.default_rng(0).random(20_000)
    moments = lambda w, t: [np.exp(t["mu"] * w["x"]) - 1.5, 1.6 - np.exp(t["mu"] * w["x"])]  # noqa: E731
    with pytest.warns(optmi.OptmiWarning, match="past the limit of 30,000"):
        assert optmi.MomentInequalities(moments, {"x": x}, {"mu": (0.1, 2)}).structure == "numerical"

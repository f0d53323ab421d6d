"""The bootstraps against loops over the plain estimator, and the rules for singular resamples."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import optmi
from optmi import GMM
from tests.gmm.plain_gmm import FORMULA, START, Plain, exponential, linear, simulated

NAMES = ("Intercept", "x", "e")


def pair(kind, frame, weights=None, cluster=None):
    options = {"obs_weights": weights, "cluster": cluster}
    if kind == "formula":
        return GMM.from_formula(FORMULA, frame, **options), Plain(
            linear, frame, NAMES, weights, cluster, True
        )
    function, names = (linear, NAMES) if kind == "linear" else (exponential, tuple(START))
    model = GMM(function, frame, dict.fromkeys(names, 0), **options)
    return model, Plain(function, frame, names, weights, cluster)


@pytest.mark.parametrize("steps", [1, 2, "iterate"])
@pytest.mark.parametrize("kind", ["formula", "linear", "exponential"])
def test_each_draw_is_a_fit_of_the_resampled_rows(frame, kind, steps):
    rows = np.random.default_rng(0).integers(200, size=(20, 200))
    fit = pair(kind, frame)[0].fit(steps=steps, starts=1, cov_type="mr")
    bootstrap = fit.bootstrap(resamples=rows)
    for draw in (0, 19):
        again = pair(kind, frame.iloc[rows[draw]])[0].fit(steps=steps, starts=1, cov_type="mr")
        assert_allclose(bootstrap.estimates.loc[draw], again.params, rtol=1e-7)
        assert_allclose(
            bootstrap.statistics.loc[draw], (again.params - fit.params) / again.std_errors, atol=1e-6
        )


@pytest.mark.parametrize("kind", ["formula", "exponential"])
def test_clusters_are_resampled_whole_with_their_weights(kind):
    model, plain = pair(kind, simulated(120), "w", "group")
    picks = np.random.default_rng(0).integers(30, size=(20, 30))
    fit, counts = model.fit(starts=1), np.bincount(picks[7], minlength=30).astype(float)
    expected = (plain.fit(2, counts)[0] - fit.params) / np.sqrt(plain.perturbed_cov(2, counts).diagonal())
    assert_allclose(fit.bootstrap(resamples=picks).statistics.loc[7], expected, rtol=1e-4)
    with pytest.raises(optmi.InputError, match="one cluster index for each cluster"):
        fit.bootstrap(resamples=np.zeros((5, 120), dtype=int))


@pytest.mark.parametrize("cluster", [None, "group"])
@pytest.mark.parametrize("kind", ["formula", "exponential"])
def test_hall_horowitz_recentres_and_gives_a_j_test(frame, kind, cluster):
    model, plain = pair(kind, frame, "w", cluster)
    units = len(plain.sizes)
    picks, theta = np.random.default_rng(0).integers(units, size=(20, units)), plain.fit(2)[0]
    plain.shift = plain.mean(theta, np.ones(units))
    ratios, js = [], []
    for counts in (np.bincount(each, minlength=units) for each in picks):
        (found, W), n = plain.fit(2, counts), counts @ plain.sizes
        G, mean = plain.jacobian(found, counts), plain.mean(found, counts)
        ratios.append((found - theta) / np.sqrt(np.linalg.inv(G.T @ W @ G).diagonal() / n))
        js.append(n * mean @ W @ mean)
    bootstrap = model.fit(starts=1).bootstrap(method="hall-horowitz", resamples=picks)
    assert_allclose(bootstrap.statistics, ratios, atol=1e-7)
    assert_allclose(bootstrap.std_errors, model.fit(starts=1, cov_type="conventional").std_errors)
    test = bootstrap.j_test(0.1)
    assert test.critical_value == pytest.approx(sorted(js)[17])
    assert test.pvalue == np.mean(np.array(js) >= test.statistic)
    one_step = model.fit(steps=1, starts=1).bootstrap(method="hall-horowitz", resamples=picks)
    assert one_step.j_test(0.1).critical_value == pytest.approx(test.critical_value)


def test_brown_newey_draws_from_probabilities_under_which_the_moments_hold(frame):
    model, plain = pair("formula", frame)
    g = plain.units(plain.fit(2)[0])
    dual = optimize.minimize(
        lambda t: -np.log(np.maximum(1 + g @ t, 1e-9)).sum(), np.zeros(5), method="Nelder-Mead"
    )
    multiplier = optimize.root(lambda t: (g / (1 + g @ t)[:, None]).sum(axis=0), dual.x, tol=1e-13).x
    bootstrap = model.fit().bootstrap(method="brown-newey", draws=600)
    assert_allclose(bootstrap.probabilities, 1 / (200 * (1 + g @ multiplier)), rtol=1e-7)
    # The sample rejects the moments. Plain resamples would inherit that, and have a J near the sample's.
    test = bootstrap.j_test()
    assert test.statistic > 25 and test.reject and test.critical_value < 12
    counts = bootstrap._job.resampler.counts(range(600)).sum(axis=0)
    assert stats.chisquare(counts, 600 * 200 * bootstrap.probabilities).pvalue > 1e-3
    assert_array_equal(
        bootstrap._job.resampler.counts(range(7, 9)), bootstrap._job.resampler.counts(range(9))[7:]
    )


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_brown_newey_says_when_its_probabilities_do_not_exist(frame, solver):
    fit = GMM(lambda w, theta: [w["w"], w["x"] - theta["m"]], frame[:40], {"m": 0}).fit(solver=solver)
    with pytest.raises(optmi.SolverError, match="Brown-Newey probabilities do not exist") as caught:
        fit.bootstrap(method="brown-newey").conf_int()
    assert caught.value.formulation.name == "empirical-likelihood"


def test_intervals_are_order_statistics_and_agree_with_the_tests(frame):
    fit = GMM.from_formula(FORMULA, frame).fit(cov_type="mr")
    bootstrap = fit.bootstrap(draws=200)
    t, estimate, error = np.sort(bootstrap.statistics["e"]), fit.params["e"], fit.std_errors["e"]
    expected = {
        "symmetric": (np.sort(np.abs(t))[179], -np.sort(np.abs(t))[179]),
        "equal-tailed": (t[189], t[10]),
        "lower": (t[179], -np.inf),
        "upper": (np.inf, t[20]),
    }
    for kind, quantiles in expected.items():
        assert_allclose(bootstrap.conf_int(0.1, kind).loc["e"], estimate - error * np.array(quantiles))
        for result in (fit, bootstrap):
            lower, upper = result.conf_int(0.1, kind).loc["e"]
            for value in {lower - 1e-9, lower + 1e-9, upper - 1e-9, upper + 1e-9, estimate} - {
                np.inf,
                -np.inf,
            }:
                test = result.test({"e": value}, alpha=0.1, kind=kind)
                assert test.reject == (not lower <= value <= upper) == (test.pvalue <= 0.1)
    with pytest.raises(optmi.InputError, match="draws=400"):
        bootstrap.conf_int(0.005, "equal-tailed")


@pytest.mark.parametrize("ratio", [lambda t: t["e"] / t["x"], lambda t: math.exp(math.log(t["e"] / t["x"]))])
def test_functions_of_the_parameters(frame, ratio):
    def delta(fit):
        _, x, e = fit.params
        gradient = np.array([0, -e / x**2, 1 / x])
        return e / x, np.sqrt(gradient @ fit.cov @ gradient)

    rows, fit = (
        np.random.default_rng(0).integers(200, size=(20, 200)),
        GMM.from_formula(FORMULA, frame).fit(cov_type="mr"),
    )
    estimate, error = delta(fit)
    assert_allclose(
        fit.conf_int(targets={"r": ratio}).loc["r"], stats.norm.interval(0.95, estimate, error), rtol=1e-7
    )
    assert fit.test(2, targets={"r": ratio}).statistic == pytest.approx(abs(estimate - 2) / error)
    values, errors = np.transpose(
        [delta(GMM.from_formula(FORMULA, frame.iloc[each]).fit(cov_type="mr")) for each in rows]
    )
    half = np.sort(np.abs(values - estimate) / errors)[18] * error
    found = fit.bootstrap(resamples=rows).conf_int(targets={"r": ratio}).loc["r"]
    assert_allclose(found, [estimate - half, estimate + half], rtol=1e-6)


def test_joint_tests(frame):
    def statistic(fit, null):
        gap = fit.params[1:] - null
        return gap @ np.linalg.solve(fit.cov.iloc[1:, 1:], gap)

    rows, fit = (
        np.random.default_rng(0).integers(200, size=(20, 200)),
        GMM.from_formula(FORMULA, frame).fit(cov_type="mr"),
    )
    test = fit.test({"x": 0.5, "e": 1.0})
    assert test.statistic == pytest.approx(statistic(fit, [0.5, 1.0]))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    draws = [
        statistic(GMM.from_formula(FORMULA, frame.iloc[each]).fit(cov_type="mr"), fit.params[1:])
        for each in rows
    ]
    assert fit.bootstrap(resamples=rows).test({"x": 0.5, "e": 1.0}).critical_value == pytest.approx(
        sorted(draws)[18]
    )
    with pytest.raises(optmi.InputError, match="collinear"):
        fit.test({"e": 1, "twice": 2}, targets={"twice": lambda theta: 2 * theta["e"]})


@pytest.mark.filterwarnings("ignore:Of 40 resamples")
@pytest.mark.parametrize("steps", [1, 2, "iterate"])
def test_a_resample_that_loses_a_dummy_is_fitted_without_it_and_counted(frame, steps):
    data = frame.assign(rare=frame.index < 3)
    rows = np.random.default_rng(0).integers(3, 200, size=(40, 200))
    rows[4:, :3] = [0, 1, 2]
    rows[3, :2] = 1  # one of its rows alone, which the dummy then fits exactly
    fit = GMM.from_formula("y ~ 1 + x + rare + [e ~ z1 + z2 + z3]", data).fit(steps=steps, cov_type="mr")
    bootstrap = fit.bootstrap(resamples=rows)
    with pytest.warns(optmi.OptmiWarning, match="3 for 'rare'"):
        ratios = bootstrap.statistics
    without = GMM.from_formula(FORMULA, data.iloc[rows[0]]).fit(steps=steps, cov_type="mr")
    assert_allclose(
        ratios.loc[0, list(NAMES)], (without.params - fit.params[list(NAMES)]) / without.std_errors, atol=1e-6
    )
    assert ratios["rare"].isna().tolist() == [True] * 3 + [False] * 37 and ratios["e"].notna().all()
    assert bootstrap.counts["resamples with an unidentified parameter"] == 3
    assert bootstrap.counts["singular resamples"] == (3 if steps == 1 else 4)
    half = bootstrap.conf_int().loc["rare", "upper"] - fit.params["rare"]
    assert half == pytest.approx(ratios["rare"].abs().max() * fit.std_errors["rare"])
    assert "3 of 40 resamples" in bootstrap.summary().replace("\n", " ")


def test_a_resample_that_is_still_singular_takes_the_samples_weight(frame):
    model, plain = pair("linear", frame)
    rows = np.vstack([np.arange(200) % 5, np.arange(200)])  # five rows leave five centred moments collinear
    bootstrap = model.fit().bootstrap(resamples=rows)
    expected = plain.minimum(np.zeros(3), plain.fit(2)[1], np.bincount(rows[0], minlength=200))
    assert_allclose(bootstrap.estimates, [expected, plain.fit(2)[0]], rtol=1e-8)
    assert bootstrap.counts["resamples with the sample's weight"] == 1


def test_a_non_linear_resample_that_loses_a_dummy(frame):
    def moments(w, theta):
        residual = w["count"] - np.exp(theta["a"] + theta["b"] * w["e"] + theta["c"] * w["rare"])
        return [residual, *(w[name] * residual for name in ("z1", "z2", "z3", "rare"))]

    data = frame.assign(rare=frame.index < 6, count=frame["count"] + 3 * (frame.index < 6))
    rows = np.vstack([np.random.default_rng(0).integers(6, 200, size=(2, 200)), np.arange(200)])
    bootstrap = GMM(moments, data, START | {"c": 0}).fit(starts=1).bootstrap(resamples=rows)
    without = GMM(exponential, data.iloc[rows[0]], START).fit(starts=1)
    assert_allclose(bootstrap.estimates.loc[0, ["a", "b"]], without.params, rtol=1e-7)
    with pytest.warns(optmi.OptmiWarning, match="2 for 'c'"):
        assert bootstrap.conf_int(0.5).loc["c"].tolist() == [-np.inf, np.inf]


def test_a_target_that_is_undefined_in_some_draws_lengthens_the_interval(frame):
    bootstrap = GMM.from_formula(FORMULA, frame).fit().bootstrap(draws=100)
    edge = bootstrap.estimates["e"].quantile(0.1)
    with pytest.warns(optmi.OptmiWarning, match="10 for 'log'"):
        test = bootstrap.test(0.0, targets={"log": lambda theta: np.log(theta["e"] - edge)})
    gap = bootstrap.estimates["e"][bootstrap.estimates["e"] > edge] - edge
    errors = (bootstrap.estimates["e"] - bootstrap.params["e"]) / bootstrap.statistics["e"]
    assert test.critical_value == pytest.approx(
        (np.log(gap / (bootstrap.params["e"] - edge)) * gap / errors).abs().max()
    )


@pytest.mark.parametrize(
    ("kind", "method", "draws"), [("formula", "brown-newey", 2000), ("exponential", "mr", 25)]
)
def test_one_seed_gives_one_result_for_any_number_of_workers(frame, kind, method, draws):
    fit = pair(kind, frame)[0].fit(starts=1)
    one, two = (fit.bootstrap(method=method, draws=draws, seed=3, n_jobs=n_jobs) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one.statistics, two.statistics, check_exact=True)
    pd.testing.assert_frame_equal(one.solves.table, two.solves.table)
    assert not one.statistics[:2].equals(fit.bootstrap(method=method, draws=2, seed=4).statistics)


def test_the_mr_bootstrap_has_no_j_test(frame):
    with pytest.raises(optmi.InputError, match="hall-horowitz"):
        GMM.from_formula(FORMULA, frame).fit().bootstrap().j_test()

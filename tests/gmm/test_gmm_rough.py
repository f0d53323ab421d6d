"""Wide ranges, plateaus, kinks, jumps and uneven weights, and generated models that mix them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import optmi
from optmi import GMM
from tests.generated.gmm_checks import judge
from tests.generated.gmm_models import generate

pytestmark = pytest.mark.filterwarnings("ignore:The moment function does not trace")

RNG = np.random.default_rng(0)
X, U = RNG.standard_normal((2, 200))
DATA = {"x": X, "y": X + U, "d": 1.0 * (U > 0.5), "count": RNG.poisson(2, 200)}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_generated_model(seed):
    assert judge(generate(seed), draws=20).faults == []


@pytest.mark.parametrize("limits", [(-1e3, 1e4), (-1e8, 1e10)])
@pytest.mark.parametrize(
    ("residual", "expected"),
    [
        (lambda w, t: w["d"] - 1 / (1 + np.exp(-t)), special.logit(DATA["d"].mean())),
        (lambda w, t: w["count"] - np.exp(t), np.log(DATA["count"].mean())),
        (lambda w, t: w["y"] / 1e6 - t, DATA["y"].mean() / 1e6),
    ],
)
def test_the_centre_of_a_wide_range_is_no_obstacle(limits, residual, expected):
    fit = GMM(lambda w, theta: [residual(w, theta["t"])], DATA, {"t": limits}).fit()
    assert_allclose(fit.params["t"], expected, rtol=1e-9)


def test_a_start_where_every_row_is_clipped():
    def score(y, location):
        return np.clip(y - location, -1, 1)

    fit = GMM(lambda w, theta: [score(w["y"] + 5e4, theta["t"])], DATA, {"t": 0.0}).fit()
    assert fit.params["t"] - 5e4 == pytest.approx(
        optimize.brentq(lambda t: score(DATA["y"], t).mean(), -1, 1)
    )


@pytest.mark.parametrize("number", [lambda t: t, float])
def test_a_minimum_on_a_kink(number):
    """The first mean is 1 + |t| and the second nearly flat, so the criterion is least at 0, in every draw too."""

    def moments(w, theta):
        t = number(theta["t"])
        return [1 + (1 + w["x"] / 10) * abs(t) + w["y"] / 10, w["x"] - t / 10]

    fit = GMM(moments, DATA, {"t": 0.7}).fit(steps=1)
    assert fit.params["t"] == pytest.approx(0, abs=1e-6)
    assert_allclose(fit.bootstrap(draws=5).estimates, 0, atol=1e-6)


@pytest.mark.parametrize(("bend", "noted"), [(np.abs, True), (np.cos, False)])
@pytest.mark.parametrize("number", [lambda t: t, float])
def test_kinks_get_a_note(bend, noted, number):
    def moments(w, theta):
        gap = w["y"] - number(theta["t"])
        return [gap, bend(gap) - 1]

    assert ("kinks" in " ".join(GMM(moments, DATA, {"t": 0.0}).fit(starts=1, cov_type="mr").notes)) == noted


@pytest.mark.parametrize("declared", [0.0, (-1e9, 1e10), 3e4])
@pytest.mark.parametrize("with_mean", [False, True])
def test_a_jump_is_named_even_beside_a_smooth_moment(declared, with_mean):
    def moments(w, theta):
        return [(w["y"] <= theta["t"]) - 0.5, *[w["y"] - theta["t"]] * with_mean]

    with pytest.raises(optmi.InputError, match=r"jump as 't' changes.*Smooth"):
        GMM(moments, {"y": 3e4 + 1e3 * DATA["y"]}, {"t": declared}).fit().summary()


def test_the_smoothing_that_the_error_advises_gives_the_median():
    y = DATA["y"]
    h = y.std() * len(y) ** (-1 / 3)
    fit = GMM(
        lambda w, theta: [optmi.math.normal_cdf((theta["q"] - w["y"]) / h) - 0.5], DATA, {"q": 9.0}
    ).fit()
    assert abs(fit.params["q"] - np.median(y)) < fit.std_errors["q"] / 2
    assert fit.std_errors["q"] == pytest.approx(np.sqrt(np.pi / len(y)), rel=0.25)  # y is N(0, 2)


def test_a_penalty_outside_the_domain_is_no_jump():
    def moments(w, theta):
        return [w["x"] - X.mean() + 0.05 - theta["t"] if theta["t"] > 0 else 1e6 + 0 * w["x"]]

    assert GMM(moments, DATA, {"t": 1.0}).fit().params["t"] == pytest.approx(0.05)


def test_a_step_of_rounding_is_no_jump():
    """The mean is positive and rises with t, though only in its last digit, so the lower bound is the minimum."""

    def moments(w, theta):
        return [2 + w["x"] / 10 + np.tanh(float(theta["t"]) * w["d"] + 18)]

    with pytest.warns(optmi.OptmiWarning, match="lies on its bound"):
        assert GMM(moments, DATA, {"t": (0, 5)}).fit().params["t"] == 0


def test_a_perfect_predictor_gets_no_estimate():
    def moments(w, theta):
        residual = w["d"] - 1 / (1 + np.exp(-theta["a"] - theta["b"] * w["rare"] - theta["c"] * w["x"]))
        return [residual, w["rare"] * residual, w["x"] * residual]

    data = DATA | {"rare": np.sort(U)[2] > U}
    with pytest.raises(optmi.OptmiError, match="predicts the outcome perfectly"):
        GMM(moments, data, dict.fromkeys("abc", 0.0)).fit().summary()


def test_notes_say_how_far_undefined_draws_reach():
    data = {"y": DATA["y"], "rare": np.arange(200) < 3}
    bootstrap = GMM.from_formula("y ~ 1 + rare", data).fit().bootstrap(draws=200)
    with pytest.warns(optmi.OptmiWarning, match="no t statistic"):
        notes, ratios = " ".join(bootstrap.notes), bootstrap.statistics["rare"].abs()
    assert ratios.isna().sum() > 10 and "could also be larger" in notes
    assert f"critical value is {ratios.max():.2f}" in notes
    assert f"it would be {np.sort(ratios.fillna(0))[189]:.2f}" in notes


@pytest.mark.parametrize(("outlier", "noted"), [(0, False), (1e4, True)])
def test_an_estimate_that_rests_on_one_row_gets_a_note(outlier, noted):
    bootstrap = GMM.from_formula("y ~ 1", {"y": np.r_[outlier, X]}).fit().bootstrap(draws=100)
    assert ("far above the normal 1.96 for 'Intercept'" in " ".join(bootstrap.notes)) == noted

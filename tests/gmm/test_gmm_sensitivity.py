"""From a formula to Armstrong and Kolesár's interval."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import optmi
from optmi import GMM
from tests.gmm.plain_gmm import CARD, FORMULA, START, exponential


@pytest.mark.parametrize("steps", [1, 2])
def test_a_zero_bound_gives_efficient_gmm(card, steps):
    fit = GMM.from_formula(CARD, card).fit(steps=steps)
    found = fit.sensitivity("educ").optimal(optmi.NormBall(fit.invalid_instruments("nearc2"), 0))
    assert found.estimate == pytest.approx(0.15883688, abs=1e-8)
    assert found.std_error == pytest.approx(0.048498, abs=1e-6)


@pytest.mark.parametrize("standardize", [False, True])
def test_with_one_instrument_the_bias_is_its_direct_effect_over_the_first_stage(frame, standardize):
    fit = GMM.from_formula("y ~ 1 + x + [e ~ z1]", frame, obs_weights="w", cluster="group").fit(cov_type="mr")
    root = np.sqrt(frame["w"].to_numpy())
    first_stage = np.linalg.lstsq(frame[["z1", "x"]].assign(one=1) * root[:, None], frame["e"] * root)[0][0]
    unit = np.sqrt(np.cov(frame["z1"], aweights=frame["w"], ddof=0)) if standardize else 1.0
    found = fit.sensitivity("e").optimal(
        optmi.NormBall(fit.invalid_instruments("z1", standardize=standardize), 0.1)
    )
    bias, error = 0.1 / unit / abs(first_stage), fit.std_errors["e"]
    assert found.bias == pytest.approx(bias)
    half = error * stats.foldnorm.ppf(0.95, bias / error)
    assert_allclose(found.interval, [fit.params["e"] - half, fit.params["e"] + half], rtol=1e-7)


def test_an_instrument_that_may_be_anything_is_as_good_as_a_control(frame):
    fit = GMM.from_formula("y ~ 1 + x + [e ~ z1 + z3]", frame).fit()
    controlled = GMM.from_formula("y ~ 1 + x + z3 + [e ~ z1]", frame).fit()
    found = fit.sensitivity("e").optimal(optmi.NormBall(fit.invalid_instruments(["z3"]), math.inf))
    assert found.estimate == pytest.approx(controlled.params["e"])


def test_the_directions_are_those_of_the_helper_for_the_rows_that_were_kept(frame):
    data = frame.assign(y=frame["y"].mask(frame.index < 9), region=np.arange(200) % 3)
    fit = GMM.from_formula(FORMULA, data, obs_weights="w", missing="drop").fit()
    expected = optmi.invalid_instruments(
        data[9:], ["Intercept", "x", "z1", "z2", "z3"], ["z3", "z1"], obs_weights="w"
    )
    assert_allclose(fit.invalid_instruments(["z3", "z1"]), expected, atol=1e-12)
    dummies = GMM.from_formula("x ~ 1 + [e ~ z1 + C(region)]", data).fit().invalid_instruments("C(region)")
    assert list(dummies) == ["C(region)[T.1]", "C(region)[T.2]"]
    with pytest.raises(optmi.InputError, match="Did you mean 'z3'"):
        fit.invalid_instruments("Z3")


def test_a_function_of_theta_in_a_non_linear_model(frame):
    def level(theta):
        return np.exp(theta["a"] + theta["b"])

    fit = GMM(exponential, frame, START).fit(cov_type="conventional", starts=1)
    found = fit.sensitivity(level).optimal(optmi.NormBall(np.eye(4), 0))
    assert_allclose(found.interval, fit.conf_int(targets={"level": level}).iloc[0], rtol=1e-7)
    with pytest.raises(optmi.InputError, match="Only a model from a formula"):
        fit.invalid_instruments("z3")
    with pytest.raises(optmi.InputError, match="one parameter's name"):
        fit.sensitivity(["a", "b"])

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
    fit = GMM.from_formula(CARD, card).fit(steps=steps, cov_type="conventional")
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
    assert (found.bias, found.std_error) == pytest.approx((bias, error))
    error *= stats.t.ppf(0.975, fit.degrees_of_freedom["e"]) / stats.norm.ppf(0.975)
    half = error * stats.foldnorm.ppf(0.95, bias / error)
    assert_allclose(found.interval, [fit.params["e"] - half, fit.params["e"] + half], rtol=1e-7)


@pytest.fixture
def firms():
    """25 firms of unequal sizes, with four strong instruments."""
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(25), rng.integers(3, 40, 25))
    u, v, *z = rng.normal(size=(6, 25))[:, firm] / 2 + rng.normal(size=(6, len(firm)))
    e, named = sum(z) + u + v, {f"z{at}": each for at, each in enumerate(z)}
    return {"y": e + u, "e": e, "firm": firm, "year": rng.integers(12, size=len(firm)), **named}


@pytest.mark.parametrize("options", [{}, {"steps": 1}, {"center": False}])
@pytest.mark.parametrize("cluster", ["firm", ["firm", "year"], None])
def test_with_no_doubt_it_is_as_careful_as_the_efficient_fit(firms, cluster, options):
    model = GMM.from_formula("y ~ 1 + [e ~ z0 + z1 + z2 + z3]", firms, cluster=cluster)
    fit, efficient = model.fit(**options), model.fit(**options | {"steps": 2})
    analysis = optmi.Sensitivity(**fit.sensitivity("e").inputs)
    ball = optmi.NormBall(fit.invalid_instruments("z0"), 0)
    found, own = analysis.optimal(ball), np.ptp(efficient.conf_int().loc["e"])
    assert found.std_error == pytest.approx(efficient.std_errors["e"], rel=0.05)
    assert 0.97 * own <= np.ptp(found.interval) <= own * (1.03 if cluster is None else 1.5)
    assert analysis.j_test(ball).pvalue == pytest.approx(fit.j_test().pvalue)


def test_in_a_large_sample_an_invalid_instrument_costs_no_more_than_its_bias():
    u, v, z0, z1 = np.random.default_rng(0).normal(size=(4, 20_000))
    e = 0.3 * (z0 + z1) + u + v
    model = GMM.from_formula("y ~ 1 + [e ~ z0 + z1]", {"y": e + 0.3 * z0 + u, "e": e, "z0": z0, "z1": z1})
    default, textbook = model.fit(), model.fit(cov_type="conventional")
    ball = optmi.NormBall(default.invalid_instruments("z0"), 0.3)
    found, expected = (np.ptp(fit.sensitivity("e").optimal(ball).interval) for fit in (default, textbook))
    assert found == pytest.approx(expected, rel=0.005)
    assert default.std_errors["e"] > 1.2 * textbook.std_errors["e"]


def test_a_textbook_fit_hands_over_a_known_variance(firms):
    fit = GMM.from_formula("y ~ 1 + [e ~ z0 + z1 + z2]", firms, cluster="firm").fit(cov_type="mr")
    test = fit.sensitivity("e").j_test(optmi.NormBall(fit.invalid_instruments("z0"), 0))
    assert test.pvalue == pytest.approx(stats.chi2.sf(fit.objective, 2))


@pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
@pytest.mark.parametrize("cov_type", ["adjusted", "conventional"])
def test_one_instrument_with_more_controls_than_clusters(firms, cov_type):
    fit = GMM.from_formula("y ~ C(firm) + C(year) + [e ~ z0]", firms, cluster="firm").fit(cov_type=cov_type)
    effects = [np.eye(size)[firms[name]] for name, size in (("firm", 25), ("year", 12))]
    first_stage = np.linalg.lstsq(np.column_stack([firms["z0"], *effects]), firms["e"])[0][0]
    found = fit.sensitivity("e").optimal(optmi.NormBall(fit.invalid_instruments("z0"), 0.1))
    expected = fit.params["e"], fit.std_errors["e"], 0.1 / first_stage
    assert (found.estimate, found.std_error, found.bias) == pytest.approx(expected)


def test_what_few_clusters_cannot_support_is_refused(firms):
    fit = GMM.from_formula("y ~ C(firm) + [e ~ z0 + z1]", firms, cluster="firm").fit(steps=1)
    with pytest.raises(optmi.InputError, match="Absorb the dummies"):
        fit.sensitivity("e")
    fit = GMM.from_formula("y ~ 1 + I(firm == 3)", firms, cluster="firm").fit()
    with pytest.raises(optmi.InputError, match="rests on one cluster"):
        fit.sensitivity("I(firm == 3)")
    fit = GMM.from_formula("y ~ [e ~ C(year):z0]", firms, cluster=firms["firm"] % 13).fit()
    with pytest.raises(optmi.InputError, match="too few clusters"):
        fit.sensitivity("e").optimal(optmi.CressieReadBall(1))


def test_it_says_when_it_assumes_strong_instruments(firms):
    for formula, weak in (("y ~ 1 + [e ~ year + firm]", True), ("y ~ 1 + [e ~ z0 + z1]", False)):
        analysis, ball = GMM.from_formula(formula, firms).fit().sensitivity("e"), optmi.CressieReadBall(1)
        for result in (analysis, analysis.optimal(ball), analysis.curve(ball), analysis.j_test(ball)):
            assert ("assumes strong instruments" in " ".join(str(result).split())) == weak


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

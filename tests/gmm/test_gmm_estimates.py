"""Estimates and variances against reference values, linearmodels, closed forms and refitting."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from scipy import stats

import optmi
from optmi import GMM
from tests.gmm.plain_gmm import CARD, FORMULA, START, Plain, exponential, linear, opaque, simulated

NAMES = ("Intercept", "x", "e")
DESIGNS = [(None, None), ("w", None), (None, "group"), ("w", "group")]


@pytest.mark.parametrize(
    ("steps", "estimate", "errors"),
    [(1, 0.16084873, (0.048514, 0.051776, 0.051694)), (2, 0.15883688, (0.048498, 0.051639, 0.052007))],
)
def test_reference_values_on_card(card, steps, estimate, errors):
    model = GMM.from_formula(CARD, card)
    for cov_type, error in zip(("conventional", "hall-inoue", "mr"), errors):
        fit = model.fit(steps=steps, cov_type=cov_type)
        assert fit.params["educ"] == pytest.approx(estimate, abs=5e-9)
        assert fit.std_errors["educ"] == pytest.approx(error, abs=5e-7)
        assert fit.j_test().statistic == pytest.approx(2.65555, abs=5e-6)
        assert fit.j_test().pvalue == pytest.approx(stats.chi2.sf(2.65555, 1), abs=1e-6)


@pytest.mark.parametrize(("weights", "cluster"), DESIGNS)
def test_agrees_with_linearmodels(frame, weights, cluster):
    model = GMM.from_formula(FORMULA, frame, obs_weights=weights, cluster=cluster)
    theirs = {"weights": frame[weights]} if weights else {}
    kind, groups = ("clustered", {"clusters": frame[cluster]}) if cluster else ("robust", {})
    two_stage = IV2SLS.from_formula(FORMULA, frame, **theirs).fit(cov_type=kind, **groups)
    fit = model.fit(steps=1, cov_type="conventional")
    pd.testing.assert_series_equal(fit.params, two_stage.params, check_names=False, rtol=1e-10)
    assert_allclose(fit.cov, two_stage.cov, rtol=1e-9)
    assert_allclose(fit.pvalues, two_stage.pvalues, atol=1e-10)
    assert_allclose(fit.conf_int(0.1), two_stage.conf_int(0.9), rtol=1e-9)

    efficient = IVGMM.from_formula(FORMULA, frame, weight_type=kind, center=True, **theirs, **groups)
    two_step = efficient.fit(iter_limit=2)
    assert_allclose(model.fit().params, two_step.params, rtol=1e-10)
    assert model.fit().j_test().statistic == pytest.approx(two_step.j_stat.stat, rel=1e-9)
    assert_allclose(model.fit().weight_matrix, two_step.weight_matrix, rtol=1e-8)
    iterated = efficient.fit(iter_limit=300, tol=1e-22, cov_type=kind, center=True, **groups)
    fit = model.fit(steps="iterate", cov_type="conventional")
    assert_allclose(fit.params, iterated.params, rtol=1e-6)
    assert_allclose(fit.std_errors, iterated.std_errors, rtol=1e-6)


def test_categoricals_and_transforms_agree_with_linearmodels(card):
    data = card.assign(region=card[[f"reg66{at}" for at in range(1, 10)]].to_numpy().argmax(axis=1))
    formula = "np.log(wage) ~ 1 + black:south + C(region) + [educ ~ nearc2 + nearc4] + exper + I(exper**2)"
    theirs = IV2SLS.from_formula(formula, data).fit()
    fit = GMM.from_formula(formula, data).fit(steps=1, cov_type="conventional")
    pd.testing.assert_series_equal(fit.params, theirs.params, check_names=False, rtol=1e-7)
    assert_allclose(fit.std_errors, theirs.std_errors, rtol=1e-7)


@pytest.mark.parametrize("steps", [1, 2, "iterate"])
@pytest.mark.parametrize(("weights", "cluster"), [(None, None), ("w", "group")])
@pytest.mark.parametrize("kind", ["formula", "linear", "exponential"])
def test_mr_is_the_variance_of_refitting_with_perturbed_weights(kind, weights, cluster, steps):
    frame, options = (
        simulated(80 if cluster else 30, seed=1, invalid=0.2),
        {"obs_weights": weights, "cluster": cluster},
    )
    function, names = (exponential, tuple(START)) if kind == "exponential" else (linear, NAMES)
    if kind == "formula":
        model = GMM.from_formula(FORMULA, frame, **options)
    else:
        model = GMM(function, frame, dict.fromkeys(names, 0.0), **options)
    plain = Plain(function, frame, names, weights, cluster, two_stage=kind == "formula")
    fit, expected = model.fit(steps=steps, starts=1, cov_type="mr"), plain.perturbed_cov(steps)
    assert_allclose(fit.params, plain.fit(steps)[0], rtol=1e-6)
    assert_allclose(fit.cov, expected, atol=1e-5 * expected.max())
    usual = model.fit(steps=steps, starts=1, cov_type="conventional").cov
    assert not np.allclose(usual, expected, atol=1e-2 * expected.max())


def test_hall_inoue_is_the_printed_formula(frame):
    """(4.12) to (4.14), with the derivatives of the exponential model by hand."""
    plain, n = Plain(exponential, frame, tuple(START)), len(frame)
    first, (theta, W) = plain.fit(1)[0], plain.fit(2)
    z, x = np.column_stack([np.ones(n), frame[["z1", "z2", "z3"]]]), np.column_stack([np.ones(n), frame["e"]])
    level, g = np.exp(x @ theta), plain.units(theta)
    each = -level[:, None, None] * z[:, :, None] * x[:, None, :]
    G, mean = each.mean(axis=0), g.mean(axis=0)
    H = G.T @ W @ G - (x.T * (level * (z @ W @ mean))) @ x / n
    u = plain.units(first) - plain.units(first).mean(axis=0)
    W_i = -W @ (u[:, :, None] * u[:, None, :] - np.linalg.inv(W)) @ W
    stacked = np.hstack([g - mean, (each - G).mT @ W @ mean, W_i @ mean])
    bread = np.linalg.solve(H, np.hstack([G.T @ W, np.eye(2), G.T]))
    fit = GMM(exponential, frame, START).fit(cov_type="hall-inoue")
    assert_allclose(fit.cov, bread @ stacked.T @ stacked @ bread.T / n**2, rtol=1e-7)


def test_the_closed_forms_of_example_1():
    rho, delta, n = 0.5, 1.0, 100_000
    y, z = np.random.default_rng(0).multivariate_normal([delta, 0], [[1, rho], [rho, 1]], n).T
    model = GMM(lambda w, theta: [w["y"], w["z"] - theta["m"]], {"y": y, "z": z}, {"m": 0})
    assert model.fit(steps=1).params["m"] == pytest.approx(z.mean())
    assert model.fit().params["m"] == pytest.approx(z.mean() - np.cov(y, z)[0, 1] / y.var(ddof=1) * y.mean())
    assert n * model.fit().cov.iloc[0, 0] == pytest.approx((1 - rho**2) * (1 + delta**2), rel=0.03)  # (7.9)
    assert n * model.fit(cov_type="conventional").cov.iloc[0, 0] == pytest.approx(1 - rho**2, rel=0.03)


@pytest.mark.parametrize("steps", [1, 2, "iterate"])
def test_moments_that_do_not_trace_give_the_same_numbers(frame, steps, tmp_path):
    options = {"obs_weights": "w", "cluster": "group"}
    exact = GMM(exponential, frame, START, **options).fit(steps=steps, starts=2)
    fit = GMM(opaque, frame, START, **options).fit(steps=steps, starts=2)
    with pytest.warns(optmi.OptmiWarning, match="converts theta to a plain number"):
        assert_allclose(fit.params, exact.params, rtol=1e-6)
    assert_allclose(fit.cov, exact.cov, rtol=1e-5)
    assert_allclose(fit.bootstrap(draws=4).statistics, exact.bootstrap(draws=4).statistics, atol=1e-5)
    assert "does not trace" in " ".join(fit.notes)
    assert fit.formulation("criterion").solve().objective == pytest.approx(fit.objective, rel=1e-6)
    with pytest.raises(optmi.InputError, match="does not trace"):
        fit.formulation("criterion").write(tmp_path / "criterion.nl")


def test_a_users_weight_is_fixed_and_aligned_by_name(frame):
    root = np.random.default_rng(0).standard_normal((5, 5))
    model, weight = GMM.from_formula(FORMULA, frame), root.T @ root
    plain = Plain(linear, frame, NAMES)
    fit = model.fit(steps=1, weight=weight, cov_type="mr")
    assert_allclose(fit.params, plain.minimum(np.zeros(3), weight, np.ones(200)), rtol=1e-9)
    assert_allclose(fit.cov, model.fit(steps=1, weight=weight, cov_type="hall-inoue").cov, rtol=1e-10)
    shuffled = pd.DataFrame(weight, model.moment_names, model.moment_names).iloc[::-1, [2, 0, 1, 4, 3]]
    assert_allclose(model.fit(steps=1, weight=shuffled, cov_type="mr").params, fit.params, rtol=1e-12)
    function = GMM(linear, frame, dict.fromkeys(NAMES, 0))
    assert_allclose(
        model.fit(weight=np.eye(5), cov_type="mr").cov, function.fit(cov_type="mr").cov, rtol=1e-9
    )


def test_the_identity_weight_on_ill_conditioned_real_data(card):
    """G'G has a condition number above 1e13. The expected values are in exact rational arithmetic."""
    from fractions import Fraction

    exogenous = ["one", "exper", "expersq", "black", "smsa", "south"]
    data = card.assign(one=1)
    z, x = (data[exogenous + more].to_numpy() for more in (["nearc2", "nearc4"], ["educ"]))
    G = (z.T @ x).astype(object)
    system = np.column_stack([G.T @ G, G.T @ (z.T.astype(object) @ [Fraction(y) for y in data["lwage"]])])
    for at in range(7):
        pivot = system[at] / Fraction(system[at, at])
        system = system - np.outer(system[:, at], pivot)
        system[at] = pivot
    names = [*exogenous, "educ"]
    by_function = GMM(
        lambda w, theta: z * (w["lwage"] - x @ np.array([theta[name] for name in names]))[:, None],
        data,
        dict.fromkeys(names, 0.0),
    ).fit(steps=1, cov_type="mr")
    by_formula = GMM.from_formula(CARD, card).fit(steps=1, weight=np.eye(8), cov_type="mr")
    for fit in (by_function, by_formula):
        assert_allclose(fit.params, system[:, -1].astype(float), rtol=1e-8)
    assert_allclose(by_function.std_errors, by_formula.std_errors, rtol=1e-7)
    assert_allclose(*(f.bootstrap(draws=40).conf_int() for f in (by_function, by_formula)), rtol=1e-6)


@pytest.mark.parametrize("steps", [1, 2, "iterate"])
def test_a_formula_is_invariant_to_units_and_location(frame, steps):
    def numbers(data):
        fit = GMM.from_formula(FORMULA, data).fit(steps=steps)
        ends = fit.bootstrap(draws=40).conf_int(kind="equal-tailed").loc["e"]
        return np.array([fit.params["e"], fit.std_errors["e"], *ends]), fit.j_test().statistic

    usual, j = numbers(frame)
    scaled = frame.assign(e=frame["e"] * 1e6, z1=frame["z1"] * 1e-6, z2=frame["z2"] * 1e6)
    shifted = frame.assign(**{name: frame[name] + 1e7 for name in ("y", "x", "e", "z1", "z3")})
    for data, factor in ((scaled, 1e6), (shifted, 1.0)):
        found, statistic = numbers(data)
        assert_allclose(found * factor, usual, rtol=1e-6)
        assert statistic == pytest.approx(j, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The moment function does not trace")
@pytest.mark.parametrize("function", [exponential, opaque])
def test_a_function_is_invariant_to_rescaling_a_moment_or_a_parameter(frame, function):
    def rescaled(w, theta):
        g = function(w, {"a": theta["a"] * 1e6, "b": theta["b"] * 1e-6})
        return g | {"z1": g["z1"] * 1e6}

    usual = GMM(exponential, frame, START).fit(steps="iterate", starts=1)
    fit = GMM(rescaled, frame, START).fit(steps="iterate", starts=1)
    assert_allclose(fit.params * [1e6, 1e-6], usual.params, rtol=1e-6)
    assert_allclose(fit.std_errors * [1e6, 1e-6], usual.std_errors, rtol=1e-5)


def test_a_mean_and_a_variance_far_from_zero(frame):
    def moments(w, theta):
        return [w["x"] - theta["mean"], (w["x"] - theta["mean"]) ** 2 - theta["variance"]]

    x = frame["x"].to_numpy()
    fit = GMM(moments, {"x": x + 1e7}, {"mean": 0, "variance": 1}).fit(cov_type="mr")
    assert_allclose(fit.params - [1e7, 0], [x.mean(), x.var()], atol=1e-7)
    assert_allclose(fit.std_errors * len(x) ** 0.5, [x.std(), ((x - x.mean()) ** 2).std()], rtol=1e-6)
    assert fit.j_test().statistic == 0 and np.isnan(fit.j_test().pvalue) and not fit.j_test().reject


def test_weights_have_no_scale_and_zero_leaves_a_row_out(frame):
    weights = frame["w"].where(frame.index >= 20, 0.0)
    model = GMM.from_formula(FORMULA, frame, obs_weights=weights * 1e9, cluster="group")
    fit = model.fit()
    kept = GMM.from_formula(FORMULA, frame.iloc[20:], obs_weights="w", cluster="group").fit()
    assert_allclose(fit.cov, kept.cov, rtol=1e-9)
    assert fit.counts["rows of zero weight"] == 20 and model.n == 180
    assert model.parameters == dict.fromkeys(["Intercept", "x", "e"], (-np.inf, np.inf))


def test_a_cluster_of_copies_counts_once(frame):
    copies = GMM.from_formula(FORMULA, pd.concat([frame] * 3), cluster=np.tile(np.arange(200), 3)).fit()
    once = GMM.from_formula(FORMULA, frame).fit()
    assert_allclose(copies.cov, once.cov, rtol=1e-9)
    assert copies.j_test().statistic == pytest.approx(once.j_test().statistic)
    assert_allclose(copies.bootstrap(draws=30).statistics, once.bootstrap(draws=30).statistics, atol=1e-8)

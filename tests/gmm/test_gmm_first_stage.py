"""The first stage, against its definitions on linearmodels' regressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from optmi import GMM, InputError
from tests.gmm import plain_gmm

IV2SLS = pytest.importorskip("linearmodels").IV2SLS
EXCLUDED = ["z1", "z2", "z3"]


@pytest.fixture
def rows():
    frame = plain_gmm.panel(40, 10, kept=1.0).sort_index()
    return frame.assign(d=frame["z1"] - frame["z2"] + 3 * np.random.default_rng(1).standard_normal(400))


def cases(rows, kind):
    """The model's options, the fit's, and linearmodels'."""
    hac = {"kernel": "parzen", "bandwidth": 4}
    return {
        "rows": ({}, {}, {"cov_type": "robust"}),
        "clusters": ({"cluster": "firm"}, {}, {"cov_type": "clustered", "clusters": rows["firm"]}),
        "two-way": (
            {"cluster": ["firm", "group"]},
            {},
            {"cov_type": "clustered", "clusters": rows[["firm", "group"]]},
        ),
        "kernel": ({"time": range(400)}, hac, {"cov_type": "kernel", **hac}),
    }[kind]


@pytest.mark.parametrize("kind", ["rows", "clusters", "two-way", "kernel"])
def test_the_effective_f(rows, kind):
    declared, options, theirs = cases(rows, kind)
    fit = GMM.from_formula(plain_gmm.FORMULA, rows, obs_weights="w", **declared).fit(**options)
    first = IV2SLS.from_formula("e ~ 1 + x + z1 + z2 + z3", rows, weights=rows["w"]).fit(**theirs)
    z = np.column_stack(
        [IV2SLS.from_formula(f"{name} ~ 1 + x", rows, weights=rows["w"]).fit().wresids for name in EXCLUDED]
    )
    slopes, W = first.params[EXCLUDED].to_numpy(), first.cov.loc[EXCLUDED, EXCLUDED].to_numpy() @ z.T @ z
    total = np.trace(W)
    df = total**2 * 21 / (np.trace(W @ W) + 20 * total * np.linalg.eigvals(W).real.max())
    shea = IV2SLS.from_formula(plain_gmm.FORMULA, rows, weights=rows["w"]).fit().first_stage.diagnostics
    expected = [
        shea["partial.rsquared"]["e"],
        slopes @ z.T @ z @ slopes / total,
        stats.ncx2.isf(0.05, df, 10 * df) / df,
    ]
    assert_allclose(
        fit.first_stage().loc["e", ["partial_r2", "statistic", "threshold"]].astype(float), expected
    )
    assert "effective F" in fit.summary()
    assert not any("weak" in note for note in fit.notes)


@pytest.mark.parametrize("kind", ["rows", "clusters"])
def test_the_conditional_f(rows, kind):
    declared, _, theirs = cases(rows, kind)
    fit = GMM.from_formula("y ~ 1 + x + [e + d ~ z1 + z2 + z3]", rows, **declared).fit()
    for name, other in ("ed", "de"):
        rows["rest"] = IV2SLS.from_formula(f"{name} ~ 1 + x + [{other} ~ z1 + z2 + z3]", rows).fit().resids
        first = IV2SLS.from_formula("rest ~ 1 + x + z1 + z2 + z3", rows).fit(**theirs)
        wald = first.wald_test(formula="z1 = z2 = z3 = 0").stat
        assert fit.first_stage().loc[name, "statistic"] == pytest.approx(wald / 2)
    assert "conditional F" in fit.summary()


def test_noise_is_called_weak_in_every_result(rows):
    rows["noise"] = np.random.default_rng(2).standard_normal(400)
    fit = GMM.from_formula("y ~ x + [e ~ noise]", rows, absorb="firm", cluster="firm").fit()
    assert fit.first_stage().loc["e", "threshold"] == pytest.approx(23.109, abs=1e-3)  # their Table 1
    for result in (fit, fit.test({"e": 0}), fit.bootstrap(draws=20)):
        assert any("instruments are weak for 'e'" in note for note in result.notes)


def test_regressors_that_move_together_are_weak_though_each_is_strong_alone(rows):
    rows["twin"] = rows["e"] + np.random.default_rng(2).standard_normal(400)
    assert not GMM.from_formula("y ~ 1 + [twin ~ z1 + z2 + z3]", rows).fit().first_stage()["weak"].any()
    assert GMM.from_formula("y ~ 1 + [e + twin ~ z1 + z2 + z3]", rows).fit().first_stage()["weak"].all()


def test_absorbed_effects_act_as_dummies(rows):
    absorbed = GMM.from_formula(plain_gmm.FORMULA, rows, absorb="year").fit().first_stage()
    dummies = GMM.from_formula(plain_gmm.FORMULA + " + C(year)", rows).fit().first_stage()
    assert_allclose(absorbed.iloc[0, :3].astype(float), dummies.iloc[0, :3].astype(float) * [1, 390 / 400, 1])


def test_models_without_a_first_stage(rows):
    for formula in ("y ~ 1 + x", "y ~ 1 + [e ~ I(2 * e) + z1]"):
        fit = GMM.from_formula(formula, rows).fit()
        assert fit.first_stage().empty
        assert "First stage" not in fit.summary()
    with pytest.raises(InputError, match="Only a model from a formula"):
        GMM(plain_gmm.exponential, rows, plain_gmm.START).fit().first_stage()


@pytest.mark.filterwarnings("ignore:The moments' variance is singular")
def test_too_few_clusters_leave_the_conditional_f_unknown(rows):
    fit = GMM.from_formula("y ~ 1 + [e + d ~ z1 + z2 + z3]", rows, cluster=rows["firm"] % 2).fit(steps=1)
    assert fit.first_stage()["statistic"].isna().all()
    assert any("may be weak" in note for note in fit.notes)

"""The Anderson-Rubin set against its definition, and the intervals that hold it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from optmi import GMM, InputError

FORMULA = "y ~ 1 + x + [e ~ z0 + z1 + z2]"


def sample(strength, seed=0, n=600, direct=0.0):
    rng = np.random.default_rng(seed)
    z, (x, u, v) = rng.normal(size=(3, n)), rng.normal(size=(3, n))
    e = strength * z.sum(axis=0) + x + 0.8 * u + 0.6 * v
    return {
        "y": e + x + u + direct * z[0],
        "e": e,
        "x": x,
        "z0": z[0],
        "z1": z[1],
        "z2": z[2],
        "town": np.arange(n) % 30,
    }


def plain_pvalue(data, value, cluster):
    """Hotelling's test that the units' sums of instruments times residuals have a mean of zero."""
    controls = np.column_stack([np.ones(len(data["x"])), data["x"]])
    columns = np.column_stack([data["y"] - value * data["e"], data["z0"], data["z1"], data["z2"]])
    residual, *z = (columns - controls @ np.linalg.lstsq(controls, columns)[0]).T
    sums = np.array(
        [np.bincount(data[cluster], each * residual) if cluster else each * residual for each in z]
    )
    G, mean = sums.shape[1], sums.mean(axis=1)
    return stats.f.sf(G * mean @ np.linalg.solve(np.cov(sums), mean) * (G - 3) / (G - 1) / 3, 3, G - 3)


@pytest.mark.parametrize("cluster", [None, "town"])
def test_the_set_is_what_the_test_accepts(cluster):
    shapes, grid = set(), 1 + np.tan(np.linspace(-1.57, 1.57, 41))
    for seed in range(12):
        data = sample([0.02, 0.04, 0.2][seed % 3], seed, direct=0.6 * (seed == 2))
        found = GMM.from_formula(FORMULA, data, cluster=cluster).fit().anderson_rubin(0.1)
        pieces = found.region.pieces
        for end in np.ravel(pieces)[np.isfinite(np.ravel(pieces))]:
            assert plain_pvalue(data, end, cluster) == pytest.approx(
                0.1, abs=0.012
            )  # the controls' leverage counts too
        for value in grid:
            if abs((pvalue := plain_pvalue(data, value, cluster)) - 0.1) > 0.012:
                assert any(a <= value <= b for a, b in pieces) == (pvalue > 0.1)
        assert found.empty == (not pieces) and found.proved.all(axis=None) and str(found.summary())
        shapes.add((len(pieces), bool(np.isinf(pieces).any())))
    assert shapes >= {(0, False), (1, False), (1, True), (2, True)}


def test_a_weak_fit_holds_the_set_and_its_tests_agree_with_its_intervals():
    model = GMM.from_formula(FORMULA, sample(0.09))
    fit, targets = model.fit(), {"e": "e", "x": "x", "percent": lambda theta: 100 * np.expm1(theta["e"])}
    table, (lower, upper) = fit.conf_int(targets=targets), fit.anderson_rubin().conf_int().loc["e"]
    usual = stats.t.interval(0.95, fit.degrees_of_freedom["e"], fit.params["e"], fit.std_errors["e"])
    assert lower < usual[0]
    assert_allclose(table.loc["e"], [lower, max(upper, usual[1])])
    assert table.loc["percent", "lower"] <= 100 * np.expm1(lower) + 1e-6
    data = sample(0.09)
    assert table.loc["x", "upper"] > stats.linregress(data["x"], data["y"] - lower * data["e"]).slope
    for name, ends in table.iterrows():
        for end in ends:
            test = fit.test({name: end}, targets=targets)
            assert [test.pvalue, test.statistic] == pytest.approx([0.05, test.critical_value], rel=1e-4)
    assert not fit.test({"e": lower + 0.01, "x": 2 - lower}).reject and fit.test({"e": 9, "x": 9}).reject
    assert pickle.loads(pickle.dumps(fit)).conf_int().equals(fit.conf_int())
    assert "assume strong" in str(fit.bootstrap(draws=20).notes)


def test_irrelevant_instruments_bound_nothing_but_a_range():
    data = sample(0.0)
    fit = GMM.from_formula(FORMULA, data).fit()
    assert np.isinf(fit.conf_int()).all(axis=None) and (fit.pvalues > 0.05).all()
    bounded = GMM.from_formula(FORMULA, data, bounds={"e": (-20, 20)}).fit().anderson_rubin()
    assert bounded.conf_int().loc["e"].tolist() == [-20, 20] and bounded.on_boundary.all(axis=None)


def test_strong_instruments_keep_the_usual_interval():
    fit = GMM.from_formula(FORMULA, sample(1.0)).fit()
    assert_allclose(
        fit.conf_int().T, stats.t.interval(0.95, fit.degrees_of_freedom, fit.params, fit.std_errors)
    )
    assert not fit.notes


def test_many_instruments_are_weak_when_their_bias_is_large():
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(30, 3000)), rng.normal(size=(2, 3000))
    for endogeneity, weak in (
        (0.9, True),
        (0.1, False),
    ):  # Nagar's bias is then 28 / sqrt(30 * 27) times that
        e = 0.095 * z.sum(axis=0) + endogeneity * u + np.sqrt(1 - endogeneity**2) * v
        data = {"y": e + u, "e": e, **{f"z{at}": each for at, each in enumerate(z)}}
        fit = GMM.from_formula(f"y ~ 1 + [e ~ {' + '.join(list(data)[2:])}]", data).fit()
        assert not fit.first_stage()["weak"].any() and ("Anderson-Rubin" in str(fit.notes)) == weak


def test_what_has_no_set_is_refused():
    with pytest.raises(InputError, match="a formula with instruments"):
        GMM.from_formula("y ~ 1 + x", sample(1.0)).fit().anderson_rubin()
    formula, data = "y ~ 1 + [e + x ~ z0 + z1 + z2]", sample(0.5)
    fit = GMM.from_formula(formula, data).fit()
    assert (
        fit.conf_int().isna().all(axis=None) and fit.pvalues.isna().all() and "no interval" in str(fit.notes)
    )
    with pytest.raises(InputError, match="Fix all but one"):
        fit.anderson_rubin()
    lower, upper = (
        GMM.from_formula(formula, data, bounds={"x": (1, 1)}).fit().anderson_rubin().conf_int().loc["e"]
    )
    assert 0.7 < lower < 1 < upper < 1.3

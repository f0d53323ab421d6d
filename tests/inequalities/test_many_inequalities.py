import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import optmi
from tests.inequalities import plain_tests as plain

METHODS = ("sn", "sn2s", "eb2s")
ROWS, PICKS = plain.correlated(120, [-2.6, 0.3, 1, 6.5, 9, 30]), plain.picks(120, 1000)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alpha", [0.05, 0.2])
@pytest.mark.parametrize("shift", [0, 0.4, 9])
def test_the_definition(method, alpha, shift):
    found = plain.model(ROWS + shift).fit(resamples=PICKS).test(method=method, alpha=alpha)
    statistic, critical_value = plain.many(method, ROWS + shift, PICKS, alpha)
    assert (found.statistic, found.critical_value) == pytest.approx((statistic, critical_value))
    assert found.reject == (statistic > critical_value)


@pytest.mark.parametrize("method", METHODS)
def test_the_pvalue_is_the_least_level_that_rejects(method):
    fit = plain.model(ROWS).fit(resamples=PICKS)
    pvalue = fit.test(method=method).pvalue
    assert fit.test(method=method, alpha=pvalue * 1.001).reject
    assert not fit.test(method=method, alpha=pvalue * 0.999).reject


@pytest.mark.parametrize("method", METHODS)
def test_an_equality_is_two_inequalities(method):
    found = plain.model(ROWS[:, :4], equalities=1).fit(resamples=PICKS).test(method=method)
    expected = plain.many(method, np.column_stack([ROWS[:, :4], -ROWS[:, 3]]), PICKS, 0.05)
    assert (found.statistic, found.critical_value) == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_moment_is_left_out_if_it_holds_and_rejects_if_not(method):
    def test(*constants):
        rows = np.column_stack([ROWS + 0.1, *(np.full(120, each) for each in constants)])
        return plain.model(rows).fit(resamples=PICKS).test(method=method)

    holds, fails = test(0.0, 0.3), test(0.0, -1e-9)
    assert (holds.statistic, holds.critical_value) == pytest.approx(
        plain.many(method, ROWS + 0.1, PICKS, 0.05)
    )
    assert holds.counts["constant moments left out"] == 2 and not holds.reject
    assert fails.reject and fails.pvalue == 0 and "'m7' is constant and negative" in " ".join(fails.notes)
    assert not plain.model(np.zeros((20, 2))).fit().test(method=method).reject


def test_normal_draws_make_the_multiplier_bootstrap():
    rows = plain.correlated(2000, [0.0] * 5, rho=0.0)
    found = plain.model(rows).fit(resampling="normal", draws=4000).test(method="eb2s")
    assert found.critical_value == pytest.approx(norm.ppf(0.952 ** (1 / 5)), abs=0.08)
    assert "multiplier" in " ".join(found.notes)


@pytest.mark.parametrize("method", METHODS)
def test_no_matrix_of_moments_by_moments_is_formed(method):
    rows = np.random.default_rng(0).standard_normal((60, 5000))
    fit = optmi.MomentInequalities(lambda w, theta: rows, {"x": np.zeros(60)}, {}).fit(draws=100)
    tracemalloc.start()
    found = fit.test(method=method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.statistic == pytest.approx(-plain.t_values(rows).min())
    assert peak < 5000**2 * 8 / 4


def test_what_has_no_theory_is_refused():
    fit = plain.model(ROWS).fit()
    with pytest.raises(optmi.InputError, match="largest t value"):
        fit.test(method="sn", statistic="qlr")
    with pytest.raises(optmi.InputError, match="own selection"):
        fit.test(method="eb2s", selection="shrink")
    with pytest.raises(optmi.InputError, match=r"8 rows are too few.*eb2s"):
        plain.model(plain.correlated(8, [0] * 40)).fit().test(method="sn")
    estimated = optmi.MomentInequalities(
        lambda w, theta, mean: [w["x"] - mean],
        {"x": ROWS[:, 0], "y": ROWS[:, 1]},
        {},
        preliminary=lambda w: w["y"].mean(),
    )
    for method in METHODS:
        with pytest.raises(optmi.InputError, match="preliminary estimate"):
            estimated.fit(draws=50).test(method=method)
        for resampling in ("block", "normal"):
            with pytest.raises(optmi.InputError, match="neither blocks nor a HAC"):
                plain.model(ROWS).fit(resampling=resampling, block_length=4).test(method=method)


@pytest.mark.parametrize(("method", "interval"), [("sn", [-17.532, 23.991]), ("sn2s", [-14.355, 22.656])])
def test_the_portfolio_intervals(shared, method, interval):
    def project(name):
        def moments(w, theta):
            return [w[f"a{j}"] + w[f"b{j}"] * theta["theta"] for j in range(1, 41)]

        model = optmi.MomentInequalities(moments, pd.read_csv(shared(name)), {"theta": (-40, 100)})
        return model.fit().project(method=method)

    assert project("portfolio_firm1_v500.csv").conf_int().loc["theta"].tolist() == pytest.approx(
        interval, abs=0.002
    )
    assert project("portfolio_firm1_v0.csv").empty

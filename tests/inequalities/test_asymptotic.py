import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.stats import chi2, ncx2, norm

import optmi
from optmi.inequalities.rms import selection
from optmi.inequalities.rms.limit import Limit
from optmi.inequalities.statistics import pivoting
from optmi.inequalities.statistics.registry import STATISTICS
from tests.inequalities import plain_tests as plain


def pair(rho):
    return [[1, rho], [rho, 1]]


@pytest.mark.parametrize(
    ("delta", "eta1"), [(-0.9, 0.013), (-0.25, 0.151), (0, 0.131), (0.35, 0.113), (0.8, 0.011)]
)
def test_the_simulated_eta_is_table_ones(delta, eta1):
    test = optmi.AsymptoticTest(pair(delta))
    assert test.eta == eta1
    assert test.size_correction == pytest.approx(eta1, abs=0.03)


def test_the_correction_restores_the_size():
    uncorrected, corrected = (optmi.AsymptoticTest(pair(-0.5), kappa=0.5, eta=eta) for eta in (0, None))
    assert uncorrected.size > 0.07 and corrected.size == pytest.approx(0.05, abs=1e-4)
    fresh = optmi.AsymptoticTest(pair(-0.5), kappa=0.5, eta=corrected.eta, seed=1)
    assert fresh.power([0, 0]) == pytest.approx(0.05, abs=0.004)


@pytest.mark.parametrize("rule", ["t", "shrink", "threshold", "mmsc", lambda xi: np.maximum(xi - 0.5, 0) * 3])
@pytest.mark.parametrize(
    ("name", "equalities", "rho"), [("qlr", 0, -0.6), ("aqlr", 1, -0.97), ("max", 1, -0.6)]
)
def test_eta_and_power_against_one_critical_value_for_every_draw(rule, name, equalities, rho):
    matrix, p, kappa, alpha, draws = toeplitz(rho ** np.arange(3)), 3 - equalities, 0.7, 0.1, 80
    limit = Limit(matrix, equalities, STATISTICS[name], rule, kappa, alpha, draws, 0)

    def statistic(t, adjust_selected=False):
        kept = np.isfinite(t[:, 0])
        if name == "max" or not kept.any():
            return np.array([plain.statistic("max", each, None, equalities) ** 2 for each in t[kept].T])
        block = np.ix_(kept, kept)
        form = (
            matrix[block]
            if name == "qlr"
            else plain.adjusted(matrix[block])
            if adjust_selected
            else plain.adjusted(matrix)[block]
        )
        return -(pivoting.multipliers(t[kept].T, form[None], equalities) * t[kept].T).sum(axis=1)

    def excess(mu):
        t, critical = limit._z + np.array(mu)[:, None], []
        for each in t.T:
            phi = np.zeros(3)
            if rule == "mmsc":
                phi = selection.mmsc(np.minimum(each, 1e4), kappa, equalities, statistic)
            else:
                phi[:p] = selection.elementwise(rule, each[:p], kappa)
            critical.append(plain.order_statistic(statistic(limit._z + phi[:, None], True), alpha))
        return statistic(t) - critical

    nulls = [excess([*slack, *[0] * equalities]) for slack in itertools.product((0, np.inf), repeat=p)]
    assert limit.eta == pytest.approx(max(plain.order_statistic(each, alpha) for each in nulls), abs=1e-7)
    assert limit.null_rejections(0.1).max() == max(np.mean(each > 0.1) for each in nulls)
    assert limit.power(np.array([-1.5, 1, 0.2]), 0.1) == np.mean(excess([-1.5, 1, 0.2]) > 0.1)


def test_power_has_the_closed_forms():
    one_sided = norm.sf(norm.isf(0.05) - 2)
    assert optmi.AsymptoticTest([[1]]).power([-2]) == pytest.approx(one_sided, abs=0.01)
    independent = optmi.AsymptoticTest(np.eye(2))
    assert independent.power_envelope([[-2, 1], [-2, np.inf], [-1.2, -1.6], [1, 1]]) == pytest.approx(
        [one_sided] * 3 + [0.05]
    )
    wald = optmi.AsymptoticTest(np.eye(3), equalities=3)
    assert wald.power([1, 2, 0]) == pytest.approx(ncx2.sf(chi2.isf(0.05, 3), 3, 5), abs=0.01)


def test_average_power_is_table_twos():
    violation = norm.isf(0.05) + norm.ppf(0.75)
    mu = [[-violation, slack] for slack in (0, 1, 2, 3, 4, 7)] + [[-violation / 2**0.5] * 2]
    assert optmi.AsymptoticTest(np.eye(2)).average_power(mu) == pytest.approx(0.69, abs=0.015)
    assert optmi.AsymptoticTest(np.eye(2), method="pa").average_power(mu) == pytest.approx(0.62, abs=0.015)


def test_a_frames_names_are_used():
    test = optmi.AsymptoticTest(pd.DataFrame(toeplitz([1, -0.5, 0.2]), columns=list("abc")), draws=2000)
    assert (
        test.power(pd.Series({"b": 1, "a": -2, "c": 0})) == test.power([-2, 1, 0]) != test.power([1, -2, 0])
    )
    assert (
        "size correction" in test.summary() and "<table>" in test._repr_html_() and "3 moments" in repr(test)
    )
    ax = test.plot()
    assert ax.get_xlabel().endswith("of a") and len(test.plot(ax).lines) == 3


@pytest.mark.parametrize(
    ("correlation", "options", "message"),
    [
        ([1, 0], {}, "square"),
        ([[2, 0], [0, 1]], {}, "ones on its diagonal"),
        (pair(np.nan), {}, "NaN"),
        (pair(1.2), {}, "negative eigenvalue"),
        (pair(-1), {}, "collinear.*aqlr"),
        (np.eye(11), {}, "limit of 10"),
        (np.eye(10), {"draws": 10**6}, "Use fewer draws"),
        (pair(0), {"method": "pa", "kappa": 1}, "takes no selection"),
        (pair(0), {"eta": -1}, "at least 0"),
        (pair(0), {"draws": 10}, "too few"),
    ],
)
def test_bad_options_are_refused(correlation, options, message):
    with pytest.raises(optmi.InputError, match=message):
        optmi.AsymptoticTest(correlation, **options)


@pytest.mark.parametrize("mu", [[0], [np.nan, 0], [-np.inf, 0], [0, np.inf], "far"])
def test_a_bad_alternative_is_refused(mu):
    with pytest.raises(optmi.InputError, match="mu must"):
        optmi.AsymptoticTest(pair(0), equalities=1, draws=100).power(mu)

"""Choosing moments, SPUR2's second test, SumMax's terms, and eta for many inequalities."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

import optmi
from optmi.inequalities.rms import table
from optmi.inequalities.rms.limit import Limit
from optmi.inequalities.rms.search import Searched
from optmi.inequalities.statistics.registry import STATISTICS
from tests.inequalities import examples
from tests.inequalities.plain_proofs import linear_model, random_linear


def bounds(names="abc", means=(0.5, 0.2, -0.1)):
    """a and b lie below mu, and c above it. Each has a variance of exactly 1."""
    z = np.random.default_rng(0).normal(size=(200, 3))
    data = dict(zip("abc", ((z - z.mean(axis=0)) / z.std(axis=0) + means).T))

    def moments(w, theta):
        return {name: (-1 if name == "c" else 1) * (theta["mu"] - w[name]) for name in names}

    return optmi.MomentInequalities(moments, data, {"mu": (-2, 2)})


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [{"drop": "a"}, {"keep": ["c", "b"]}, {"drop": lambda name: name < "b"}])
def test_select_gives_the_model_declared_without_the_moments(chosen):
    whole = bounds()
    assert whole.structure == "affine"
    found, expected = (each.fit(draws=200).project() for each in (whole.select(**chosen), bounds("bc")))
    assert found.conf_int().to_numpy() == pytest.approx(expected.conf_int().to_numpy())
    assert found.counts["moments left out"] == 1 and whole.moment_names == ("a", "b", "c")


def test_select_keeps_an_equality_an_equality():
    model = examples.interval_model(equalities=lambda w, theta: {"zero": w["low"] - theta["mu"] + 1})
    assert "0 inequalities, 1 equalities" in repr(model.select("zero"))
    assert model.fit().influence({"only": "zero"}).loc["only", "index"] < 0


def test_influence_is_half_of_the_gap_that_is_left():
    found = bounds().fit().influence()
    assert found["index"].to_dict() == pytest.approx({"a": 0.15, "c": -1.5})
    assert found["change"].to_dict() == pytest.approx({"a": -0.15, "c": -1.8})
    assert bounds().fit().influence({"slack": ["b"]}).loc["slack", "change"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("second", ["pa", "rms", "sn", "sn2s", "eb2s"])
def test_spur2_is_its_second_test_once_misspecification_is_ruled_out(second):
    fit = examples.interval_model(gap=1).fit(draws=200)
    assert fit.misspecification(0.01).interval[1] < 0
    found, expected = fit.project(second=second), fit.project(method=second, alpha=0.045)
    assert found.conf_int().to_numpy() == pytest.approx(expected.conf_int().to_numpy())
    test, own = fit.test([1.2], second=second), fit.test([1.2], method=second, alpha=0.045)
    assert (test.reject, test.critical_value) == (own.reject, pytest.approx(own.critical_value))
    assert np.isnan(test.pvalue) == (second == "rms") and any(
        f"is {second.upper()}" in each for each in test.notes
    )


def test_summax_runs_from_max_to_mmm():
    x, slopes, resamples = random_linear(3, 2, 7)
    fit = linear_model(x, slopes).fit(resamples=resamples)
    for terms, statistic, power in ((1, "max", 2), (7, "mmm", 1)):
        options = {"statistic": "summax", "terms": terms}, {"statistic": statistic}
        found, expected = (fit.test([1, 1], method="gms", **each) for each in options)
        assert (found.statistic, found.critical_value) == pytest.approx(
            np.power([expected.statistic, expected.critical_value], power)
        )
        found, expected = (fit.project(method="gms", **each).conf_int().to_numpy() for each in options)
        assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statistic", "rho", "equalities"), [("qlr", -0.7, 0), ("qlr", 0.5, 1), ("mmm", 0.0, 0), ("max", -0.4, 0)]
)
def test_the_search_for_eta_comes_near_the_list_of_every_null(statistic, rho, equalities):
    given = toeplitz(rho ** np.arange(7)), equalities, STATISTICS[statistic], "t", 1.8, 0.1, 10_000, 0
    assert Limit(*given).eta - 0.01 <= Searched(*given).eta <= Limit(*given).eta + 1e-6


@pytest.mark.slow
def test_rms_takes_any_level_with_many_inequalities_once_eta_is_chosen():
    x = np.random.default_rng(0).normal(size=(300, 11))
    model = optmi.MomentInequalities(lambda w, theta: w["x"], {"x": x}, {})
    with pytest.raises(optmi.InputError, match="eta='search'"):
        model.fit().test(method="rms", alpha=0.1)
    none, own = (model.fit(eta=eta).test(method="rms", alpha=0.1) for eta in (0, 0.25))
    assert own.critical_value == pytest.approx(none.critical_value + 0.25)
    searched, plain = (model.fit(eta=eta).test(method="rms") for eta in ("search", 0))
    most = table.eta(table.delta(np.corrcoef(x.T), 11), 11)
    assert 0 < searched.critical_value - plain.critical_value < most + 0.1 and "fall short" in " ".join(
        searched.notes
    )


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: bounds().select(drop=["A"]), "'a'"),
        (lambda: bounds().select(lambda name: False), "matches no moment"),
        (lambda: bounds().select("a", drop="a"), "No moment would be left"),
        (lambda: bounds().fit().influence(["a"]), "groups must map"),
        (lambda: bounds().fit().test([0], second="spur1"), "second"),
        (lambda: bounds().fit().test([0], method="gms", second="sn"), "gms has none"),
        (lambda: bounds().fit().test([0], terms=3), "summax"),
        (lambda: bounds().fit().test([0], statistic="summax", terms=0), "terms"),
        (lambda: bounds().fit(eta=-1), "eta"),
        (lambda: bounds().fit(eta="search").test([0], method="rms", selection="shrink"), "selection='t'"),
    ],
)
def test_bad_input(ask, words):
    with pytest.raises(optmi.InputError, match=words):
        ask()

"""``optmi.Bounds`` against closed forms and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import optmi
from optmi.bounds import stoye

SHIFT = 0.0


def sample(n=1000, width=1.0, rho=0.5, seed=0):
    first, second = np.random.default_rng(seed).normal(size=(2, n))
    second = rho * first + np.sqrt(1 - rho**2) * second
    return pd.DataFrame({"low": first - first.mean(), "high": 2 * (second - second.mean()) + width})


def means(w):
    return w["low"].mean(), w["high"].mean()


def several(w):
    low, high = means(w)
    return {"a": low, "b": np.median(w["low"]), "none": -np.inf}, [high, np.median(w["high"])]


def ends(result):
    return result.conf_int().iloc[0].to_numpy()


def test_the_plug_in_bounds_are_the_tightest():
    data = sample()
    fit = optmi.Bounds(several, data, name="effect").fit(draws=50)
    expected = max(0, data["low"].median()), min(1, data["high"].median())
    assert fit.identified_set().conf_int().loc["effect"].tolist() == pytest.approx(expected)
    assert list(fit.estimates.index) == ["lower a", "lower b", "lower none", "upper 0", "upper 1"]


@pytest.mark.parametrize("rho", [-0.5, 0.3, 0.8])
def test_a_pair_far_apart_has_the_interval_of_imbens_and_manski(rho):
    data = sample(rho=rho)
    fit = optmi.Bounds(means, data).fit(draws=2000)
    errors = fit.estimates["std. error"].to_numpy()
    assert errors == pytest.approx(data.sem().to_numpy(), rel=0.05)
    c = optimize.brentq(lambda c: stats.norm.cdf(c + 1 / errors.max()) - stats.norm.cdf(-c) - 0.95, 1, 3)
    assert (ends(fit.project()) - [0, 1]) / errors == pytest.approx([-c, c], rel=3e-3)


@pytest.mark.parametrize("rho", [-1, 0, 0.8, 0.9, 0.95, 0.98, 1])
def test_the_critical_value_is_the_least_that_covers(rho):
    """By simulating the interval's definition, with unequal standard errors."""
    first, second = np.random.default_rng(0).normal(size=(2, 200_000))
    second = rho * first + np.sqrt(1 - rho**2) * second

    def coverage(c, width):
        lower, upper = first - width, 3 * second
        middle, half = (3 * lower + upper) / 4, 1.95996 * 3 * np.sqrt(2 + 2 * rho) / 4
        return np.mean(((lower - c <= 0) & (upper + 3 * c >= 0)) | (np.abs(middle) <= half + 1e-9))

    c, widths = stoye.critical_value(rho, 0.05), [0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 3, 10]
    assert min(coverage(c, width) for width in widths) == pytest.approx(0.95, abs=0.0015)
    assert rho == 1 or min(coverage(c - 0.05, width) for width in widths) < 0.9485


@pytest.mark.parametrize("function", [means, several])
@pytest.mark.parametrize(("width", "rho"), [(1, 0.5), (0.02, 0.99), (-0.05, 0), (-1, 0.5)])
def test_the_p_value_is_the_level_at_which_a_value_is_an_end(function, width, rho):
    fit = optmi.Bounds(function, sample(300, width, rho)).fit(draws=100)
    for end, way in zip(ends(fit.project(alpha=0.1)), (-1e-6, 1e-6)):
        inside, outside = fit.test(end - way, alpha=0.1), fit.test(end + way, alpha=0.1)
        assert outside.reject and outside.statistic > outside.critical_value and not inside.reject
        assert outside.pvalue == pytest.approx(0.1, abs=2e-3)


@pytest.mark.parametrize("function", [means, several])
def test_bounds_that_cross_give_an_interval_and_say_so(function):
    fit = optmi.Bounds(function, sample(width=-1)).fit(draws=200)
    lower, upper = ends(fit.project())
    assert lower < -1 / 3 < upper and upper - lower > 0.1
    assert "cross by more than noise" in str(fit.project().notes) and fit.identified_set().empty
    assert "cross" not in str(optmi.Bounds(function, sample(width=0)).fit(draws=200).project().notes)


@pytest.mark.parametrize("known", [-np.inf, -3.0, 0.99])
def test_a_bound_with_no_noise_is_an_end_and_the_other_side_is_one_sided(known):
    fit = optmi.Bounds(lambda w: (known, w["high"].mean()), sample()).fit()
    error = fit.estimates["std. error"]["upper"]
    assert ends(fit.project()) == pytest.approx([known, 1 + 1.645 * error], rel=1e-3)
    assert fit.test(1 + 1.645 * error).pvalue == pytest.approx(0.05, abs=1e-3)
    assert known == -np.inf or (fit.test(known - 1e-6).pvalue == 0 and not fit.test(known).reject)


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize("elsewhere", [0.05, 0.5, 1])
def test_a_cell_that_shows_no_event_has_about_the_exact_binomial_limit(elsewhere, size):
    """That of Clopper and Pearson. No event could lower a share of zero, so the lower bound stays known."""
    labels = np.arange(200 * size) // size
    data = {"cell": labels < 40, "y": labels >= 200 - 160 * elsewhere}
    found = (
        optmi.Bounds(lambda w: [w["y"][w["cell"]].mean()] * 2, data, cluster=labels).fit(draws=100).project()
    )
    assert ends(found) == pytest.approx([0, 1 - 0.05 ** (1 / 40)], rel=0.2)
    assert "known: 'lower'" in str(found.notes) and "unseen events: 'upper'" in str(found.notes)


def test_clusters_of_copies_add_nothing_and_few_get_students_law():
    data = pd.DataFrame({"low": np.linspace(-1, 1, 12), "high": np.linspace(9, 11, 12)})
    copies = data.loc[data.index.repeat(5)]
    fit = optmi.Bounds(means, copies, cluster=copies.index).fit(draws=2000)
    assert ends(fit.project()) == pytest.approx(ends(optmi.Bounds(means, data).fit(draws=2000).project()))
    assert -ends(fit.project())[0] == pytest.approx(stats.t.ppf(0.975, 11) * data["low"].sem(), rel=0.05)


@pytest.mark.parametrize("n", [200, 5000])
def test_a_bound_that_rests_on_few_rows_has_few_degrees_of_freedom(n):
    """A count of k rare events has about 2 k."""
    data = {"low": np.arange(n) < 5, "high": np.linspace(1, 2, n)}
    freedom = optmi.Bounds(means, data).fit().estimates["degrees of freedom"]
    assert 7 < freedom["lower"] < 14 and freedom["upper"] > 150


def test_units_and_location_change_nothing():
    data = sample(200, 0.1)
    usual, moved = (optmi.Bounds(several, each).fit(draws=100).project() for each in (data, 1e6 * data + 1e9))
    assert (ends(moved) - 1e9) / 1e6 == pytest.approx(ends(usual), abs=1e-6)


@pytest.mark.slow
def test_workers_change_nothing_and_results_pickle():
    model = optmi.Bounds(several, sample(200))
    alone, shared = (model.fit(draws=200, n_jobs=n_jobs).project() for n_jobs in (1, 2))
    assert ends(alone).tolist() == ends(pickle.loads(pickle.dumps(shared))).tolist()


def test_rows_with_missing_values_are_refused_or_counted():
    data = sample(100).assign(low=lambda frame: frame["low"].mask(frame.index < 3))
    with pytest.raises(optmi.InputError, match="'low' has a missing value"):
        optmi.Bounds(means, data)
    assert optmi.Bounds(means, data, missing="drop").fit(draws=50).project().counts["rows dropped"] == 3


def repeats(w):
    return len(np.unique(w["low"])) < len(w["low"])


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda w: (np.nan, 1), "'lower' is nan"),
        (lambda w: (0, {"a": -np.inf}), "'upper a' is -inf"),
        (lambda w: w["low"].mean(), r"must return \(lower, upper\)"),
        (lambda w: (0, 1, 2), r"must return \(lower, upper\)"),
        (lambda w: (w["low"], w["high"]), "take their mean"),
        (lambda w: ([], 1), "return an infinite one"),
        (lambda w: ("a", 1), "holds text"),
        (lambda w: (0, 1), "same in every resample"),
        (lambda w: (np.nan if repeats(w) else 0, 1), "resample 0. The bound 'lower' is nan"),
        (lambda w: (-np.inf if repeats(w) else 0, 1), "resample 0. A bound is infinite"),
        (lambda w: ([0] * (1 + repeats(w)), 1), "resample 0. It gave the 3 bounds"),
        (lambda w: (1 / (1 - repeats(w)), 1), "resample 0. division by zero"),
    ],
)
def test_a_bad_function_is_refused_with_the_cause(function, said):
    with pytest.raises(optmi.InputError, match=said):
        optmi.Bounds(function, sample(50)).fit(draws=20).project()


def test_bad_options_are_refused():
    with pytest.raises(optmi.InputError, match="too few clusters"):
        optmi.Bounds(means, sample(50), cluster=np.arange(50) % 5)
    with pytest.raises(optmi.InputError, match="Unknown parameter 'b'"):
        optmi.Bounds(means, sample(50)).fit().test({"b": 0})


def test_a_global_that_changes_is_an_error(monkeypatch):
    fit = optmi.Bounds(lambda w: (w["low"].mean() - SHIFT, 1), sample(50)).fit(draws=20)
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    with pytest.raises(optmi.InputError, match="Declare the model again"):
        fit.project()

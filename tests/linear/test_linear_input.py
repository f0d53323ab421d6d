"""Bad input to the linear tests and to event studies names its cause."""

import warnings

import numpy as np
import pandas as pd
import pytest

import optmi

MODEL = {"estimates": [1.0, 2.0], "variance": np.eye(2), "target": [1, -1]}
STUDY = {"estimates": [0.1, 0.2, 1.0], "variance": np.eye(3), "pre_periods": 2}


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"variance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"variance": [[1, 1.1], [1.1, 1]]}, "not positive semidefinite"),
        ({"variance": [[0, 0.001], [0.001, 1]]}, "no variance, and yet a covariance"),
        ({"variance": [[-1, 0], [0, 1]]}, "diagonal is -1"),
        ({"variance": np.eye(3)}, "variance has 3 rows"),
        ({"target": [1, 2, 3]}, "target has 3 entries"),
        ({"nuisance": np.ones((3, 1))}, "nuisance has 3 rows"),
        ({"estimates": [1, np.nan]}, "estimates has a missing"),
        ({"estimates": {"low": 1, "high": 2}, "target": {"low": 1, "hihg": 2}}, "'high'"),
        ({"estimates": np.ones(2001)}, "limit of 2,000"),
        ({"solver": "hihgs"}, "highs"),
    ],
)
def test_a_model(change, said):
    with pytest.raises(optmi.OptmiError, match=said):
        optmi.LinearInequalities(**MODEL | change)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"pre_periods": 0}, "too few periods"),
        ({"pre_periods": 3}, "too few periods"),
        ({"bound": -1}, "bound"),
        ({"sign": "up"}, "positive"),
        ({"monotone": True}, "increasing"),
        ({"target": "average"}, "mean"),
        ({"target": {-2: 1}}, "period after the reference -2"),
        ({"restriction": "smooth"}, "smoothness"),
        ({"target": [0]}, "all zeros"),
        ({"target": [1, 0]}, "target has 2 entries"),
        ({"estimates": pd.Series([0.1, 0.2, 1], [-2, -3, 0])}, "out of order"),
        ({"estimates": pd.Series([0.1, 0.2, 1], [-2, 0, 1])}, "pre_periods=1"),
        ({"estimates": pd.Series([0.1, 0.2, 1], [1, 2, 0])}, "row numbers out of order"),
        ({"estimates": pd.Series([0.1, 0.2, 1], [1, 2, 0]), "periods": [-3, -2, 0]}, "row numbers"),
        ({"estimates": pd.Series([0.1, 0.2, 1], map(np.str_, "abc"))}, "one to each: 'a', 'b', 'c'"),
        ({"estimates": np.ones(201)}, "limit of 200"),
        (
            {"estimates": pd.Series([0.1, 1], [-1, 0]), "variance": np.eye(2), "pre_periods": 1},
            "skip no period",
        ),
        (
            {"estimates": pd.Series([0.1, 1], [-3, 0]), "variance": np.eye(2), "pre_periods": 1},
            "not evenly spaced",
        ),
        ({"periods": [-2, 0]}, "one for each of the 3"),
        ({"periods": [-2, -2, 0]}, "repeated"),
        ({"periods": [-3, np.nan, 0]}, "none missing"),
        ({"periods": ["a", "b", "c"]}, "numbers, dates or pandas periods"),
        ({"periods": {"lead": -2}}, "Unknown label 'lead'"),
        ({"periods": {}}, "periods"),
        ({"clusters": 3}, "At least 4"),
        ({"clusters": [1, 1, 2]}, "how many clusters"),
    ],
)
def test_a_study(change, said):
    with pytest.raises(optmi.InputError, match=said):
        optmi.models.event_study(**STUDY | change)


@pytest.mark.parametrize(
    ("ask", "said"),
    [
        (lambda study: study.project(method="fixed-length"), "restriction='smoothness'"),
        (lambda study: study.project(method="hybird"), "hybrid"),
        (lambda study: study.project(alpha=0.95), "below 0.5"),
        (lambda study: study.test(np.nan), "value"),
        (lambda study: study.curve([1, -1]), "Each bound"),
        (lambda study: study.curve(2), "list"),
        (lambda study: study.formulation("profiled-max", case=4), "case"),
    ],
)
def test_a_question(ask, said):
    with pytest.raises(optmi.InputError, match=said):
        ask(optmi.models.event_study(**STUDY))


def labelled(times, pre_periods=2, **options):
    return optmi.models.event_study(pd.Series([0.1, 0.2, 1, 1.1], times), np.eye(4), pre_periods, **options)


def interval(study):
    return study.project(method="conditional").conf_int().iloc[0].tolist()


@pytest.mark.parametrize(
    "calendar",
    [
        pd.period_range("2004Q3", periods=5, freq="Q"),
        pd.date_range("2004-01-01", periods=5, freq="MS"),
        pd.date_range("2004-11-30", periods=5, freq="ME"),
        pd.date_range("2004-03-14", periods=5, freq="W", tz="Europe/Paris"),
        pd.Index(pd.date_range("2003-01-01", periods=5, freq="YS").date),
    ],
)
def test_dates_are_held_to_their_order_and_to_pre_periods(calendar):
    times = calendar.delete(2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        labelled(times)
    with pytest.raises(optmi.InputError, match="out of order"):
        labelled(times[::-1])
    with pytest.raises(optmi.InputError, match="use pre_periods=2"):
        labelled(times, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "times",
    [
        ["year-2004", "year-2005", "year-2007", "year-2008"],
        ["2004-01", "2004-02", "2004-04", "2004-05"],
        ["time-3", "time-2", "time0", "time1"],
        ["t-3", "t-2", "t0", "t+1"],
        ["lead3", "lead2", "lag0", "lag1"],
        ["pre2", "pre1", "post1", "post2"],
        [f"C(year, Treatment(2000))[T.{year}]:d1" for year in (1990, 1995, 2005, 2010)],
        range(4),
    ],
)
def test_labels_that_show_the_periods_are_taken(times):
    assert interval(labelled(times)) == interval(labelled(None))


@pytest.mark.parametrize(
    ("times", "said"),
    [
        ([2004, 2005, 2006, 2007], "skip no period"),
        ([1, 2, 3, 4], "skip no period"),
        ([f"C(time)[T.{at}]:d" for at in range(1, 5)], "skip no period"),
        (["lead2", "lead1", "lag0", "lag1"], "skip no period"),
        ([-5, -2, 0, 1], "not evenly spaced"),
        ([-4, -2, 0, 1], "not evenly spaced"),
        (["lead2", "lead3", "lag0", "lag1"], "out of order"),
        (["time::-2", "time::-3", "time::0", "time::1"], "out of order"),
        (["lag1", "lag0", "lead2", "lead3"], "do not show"),
        (["lead4", "lead3", "lead2", "lag0"], "do not show"),
        (["income", "time::-2", "time::0", "time::1"], "do not show.*'income'"),
        (
            ["time::-2:cohort::5", "time::-2:cohort::6", "time::0:cohort::5", "time::0:cohort::6"],
            "do not show",
        ),
        (list("abcd"), "do not show"),
    ],
)
def test_other_labels_are_refused_until_periods_states_them(times, said):
    with pytest.raises(optmi.InputError, match=f"{said}.*periods="):
        labelled(times)
    for periods in ([-3, -2, 0, 1], dict(zip(times, pd.period_range("2004", periods=5, freq="M").delete(2)))):
        assert interval(labelled(times, periods=periods)) == interval(labelled(None))


@pytest.mark.parametrize("wrap", [pd.Series, lambda values, names: values])
def test_periods_sorts_the_estimates_and_leaves_out_the_rest(wrap):
    names, root = ["after", "income", "near", "far", "later"], np.random.default_rng(0).normal(size=(5, 5))
    estimates, variance, order = np.array([1, np.nan, 0.2, 0.1, 3]), root @ root.T / 100, [3, 2, 0, 4]
    variance[1] = variance[:, 1] = np.nan
    expected = optmi.models.event_study(estimates[order], variance[np.ix_(order, order)], 2, target=[1, 2])
    periods = {"later": 1, "near": -2, "far": -3, "after": 0}
    found = optmi.models.event_study(
        wrap(estimates, names), pd.DataFrame(variance, names, names), 2, periods=periods, target=[1, 2]
    )
    assert interval(found) == pytest.approx(interval(expected))


@pytest.mark.parametrize("omitted", [[0], [2], [3], [4], [0, 1], [0, 1, 2, 4], range(5)])
def test_a_coefficient_that_the_regression_omitted_is_refused(omitted):
    kept = 1.0 - np.isin(range(5), omitted)
    with pytest.raises(optmi.InputError, match="omitted"):
        optmi.models.event_study(kept, np.diag(kept), 3)


def test_an_outcome_that_is_zero_before_treatment_gets_the_usual_interval():
    study = optmi.models.event_study([0, 0, 0.3, 0.4], np.diag([0, 0, 0.01, 0.01]), 2)
    assert interval(study) == pytest.approx([0.3 - 0.196, 0.3 + 0.196], abs=1e-4)


def test_only_the_fixed_length_interval_refuses_a_singular_variance():
    study = optmi.models.event_study(**STUDY | {"variance": np.ones((3, 3))}, restriction="smoothness")
    with pytest.raises(optmi.InputError, match="method='hybrid'"):
        study.project()
    assert study.project(method="conditional").conf_int().to_numpy().mean() == pytest.approx(1.2)


def test_every_answer_says_that_the_slopes_must_be_known():
    model = optmi.LinearInequalities(**MODEL, draws=1000)
    assert all(
        "taken as known" in " ".join(str(each).split()) for each in (model, model.test(0), model.project())
    )

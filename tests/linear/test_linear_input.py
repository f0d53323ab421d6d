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
        ({"restriction": "smooth"}, "smoothness"),
        ({"target": [0]}, "all zeros"),
        ({"target": [1, 0]}, "target has 2 entries"),
        ({"estimates": pd.Series([0.1, 0.2, 1], [-2, -3, 0])}, "out of order"),
        ({"estimates": pd.Series([0.1, 0.2, 1], [-2, 0, 1])}, "pre_periods=1"),
        ({"estimates": np.ones(201)}, "limit of 200"),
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


def labelled(times, pre_periods=2):
    return optmi.models.event_study(pd.Series([0.1, 0.2, 1, 1.1], times), np.eye(4), pre_periods)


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
        ["x1", "x2", "x3", "x4"],
    ],
)
def test_names_in_order_get_no_warning(times):
    labelled(times)


@pytest.mark.parametrize("times", [[2004, 2005, 2006, 2007], [f"C(time)[T.{at}]:d" for at in range(-2, 2)]])
def test_labels_with_no_room_for_the_reference_period_get_a_warning(times):
    with pytest.warns(optmi.OptmiWarning, match="skip no period"):
        labelled(times)


def test_a_coefficient_that_the_regression_omitted_gets_a_warning():
    with pytest.warns(optmi.OptmiWarning, match="period 0 .* omitted"):
        optmi.models.event_study([0, 0.2, 1], np.diag([0, 1, 1]), 2)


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

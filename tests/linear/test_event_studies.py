"""Event studies: reference intervals, closed forms, the curve and the breakdown bound."""

import json
import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import optmi
from optmi.models import event_study
from tests.linear import plain_linear as plain

EXAMPLES = Path(__file__).parents[2] / "examples"
ESTIMATES = np.array([0.04, -0.03, 0.02, 0.3, 0.42, 0.35])
VARIANCE = 0.03**2 * (np.eye(6) + 1) / 2


@pytest.fixture(scope="module")
def vat(shared):
    given = json.loads(shared("event_study_vat.json").read_text())
    return given, {key: given[key] for key in ("estimates", "variance", "pre_periods")}


def ends(study, **options):
    return study.project(**options).conf_int().iloc[0].to_numpy()


def test_the_reference_intervals(vat):
    given, inputs = vat
    assert len(given["intervals"]) == 19
    for row in given["intervals"]:
        study = event_study(**inputs, **{key: row[key] for key in ("restriction", "bound", "target")})
        error = 0.002 if row["method"] == "hybrid" else 1e-5 * (row["upper"] - row["lower"])
        assert ends(study, method=row["method"]) == pytest.approx([row["lower"], row["upper"]], abs=error), (
            row
        )


def test_the_reference_breakdowns(vat):
    assert event_study(**vat[1]).breakdown(method="conditional") == pytest.approx(1.62529, abs=1e-5)
    assert event_study(**vat[1], restriction="smoothness").breakdown() == pytest.approx(0.219398, abs=1e-6)


def rejects(value, bound, weights):
    """Relative magnitudes by its definition, with a nuisance orthogonal to the weights."""
    differences = np.delete(np.diff(np.eye(7), axis=0), 3, axis=1)
    others = np.linalg.svd(weights[None])[2][1:].T
    for largest in (*differences[:3], *-differences[:3]):
        A = np.vstack([differences[3:], -differences[3:]]) - bound * largest
        y = A @ ESTIMATES - A[:, 3:] @ weights / (weights @ weights) * value
        statistic, critical_value = plain.conditional(y, -A[:, 3:] @ others, A @ VARIANCE @ A.T)
        if statistic <= critical_value:
            return False
    return True


@pytest.mark.parametrize("weights", [[1, 0, 0], [0.2, 0.3, 0.5], [-1, 0, 1]])
def test_the_ends_under_relative_magnitudes_are_where_the_plain_test_turns(weights):
    lower, upper = ends(event_study(ESTIMATES, VARIANCE, 3, bound=1.5, target=weights), method="conditional")
    values = (lower - 1e-4, lower + 1e-4, upper - 1e-4, upper + 1e-4)
    assert [rejects(value, 1.5, np.array(weights, float)) for value in values] == [True, False, False, True]


@pytest.mark.parametrize("method", ["conditional", "cc", "rcc"])
def test_a_bound_of_zero_is_parallel_trends(method):
    found = ends(event_study(ESTIMATES, VARIANCE, 3, bound=0), method=method)
    assert found == pytest.approx(stats.norm.interval(0.95, 0.3, 0.03), abs=1e-6)


@pytest.mark.parametrize("method", ["conditional", "cc", "rcc"])
def test_with_clusters_a_bound_of_zero_is_the_t_test(method):
    study = event_study(ESTIMATES, VARIANCE, 3, bound=0, clusters=12)
    assert ends(study, method=method) == pytest.approx(stats.t.interval(0.95, 10, 0.3, 0.03), abs=1e-6)
    assert study.test(0.39, method=method).pvalue == pytest.approx(2 * stats.t.sf(3, 10), rel=1e-5)
    assert study.curve([0], method=method).usual == pytest.approx(stats.t.interval(0.95, 10, 0.3, 0.03))


@pytest.mark.parametrize("method", ["fixed-length", "hybrid", "conditional", "least-favorable", "cc", "rcc"])
def test_with_clusters_the_test_turns_at_the_ends_and_many_are_as_none(method):
    few, many, known = (
        event_study(ESTIMATES, VARIANCE, 3, restriction="smoothness", bound=0.01, clusters=each)
        for each in (12, 1000, None)
    )
    lower, upper = ends(few, method=method)
    assert [few.test(each, method=method).reject for each in (lower - 1e-5, lower + 1e-5)] == [True, False]
    assert few.test(upper, method=method).pvalue == pytest.approx(0.05, abs=1e-3)
    usual = np.ptp(ends(known, method=method))
    assert usual < np.ptp(ends(many, method=method)) < 1.01 * usual < (upper - lower) / 1.05


def test_the_fixed_length_interval_keeps_its_level_with_sixteen_clusters():
    rng, wrong = np.random.default_rng(0), []
    for outcome in rng.normal(size=(300, 2, 8, 10)):
        treated, control = np.delete(outcome - outcome[..., [8]], 8, axis=2)
        estimates, variance = (treated - control).mean(axis=0), (np.cov(treated.T) + np.cov(control.T)) / 8
        study = event_study(estimates, variance, 8, restriction="smoothness", bound=0, clusters=16)
        wrong.append(study.test(0).reject)
    assert 0.015 < np.mean(wrong) < 0.08


def test_too_few_clusters_leave_the_hybrid():
    study = event_study(ESTIMATES, VARIANCE, 3, restriction="smoothness", clusters=4)
    for method in ("fixed-length", "rcc"):
        with pytest.raises(optmi.InputError, match=r"too few clusters.*method='hybrid'"):
            study.project(method=method)
    assert np.isfinite(ends(study, method="hybrid")).all()


def test_the_fixed_length_interval_with_one_period_on_each_side():
    """The only estimator that a linear trend leaves unbiased is the sum, and its bias is at most the bound."""
    study = event_study([0.1, 0.5], np.diag([0.03, 0.04]) ** 2, 1, restriction="smoothness", bound=0.02)
    half = 0.05 * math.sqrt(stats.ncx2.ppf(0.95, 1, 0.4**2))
    assert ends(study) == pytest.approx([0.6 - half, 0.6 + half])
    assert study.test(0.6 + half).pvalue == pytest.approx(0.05)
    assert study.test(0.601 + half).reject and not study.test(0.599 + half).reject


def test_the_fixed_length_interval_is_the_shortest():
    second = np.delete(np.diff(np.eye(7), 2, axis=0), 3, axis=1)

    def length(free):
        w = np.array([*free, 1, 0, 0])
        error = math.sqrt(w @ second @ VARIANCE @ second.T @ w)
        return 2 * error * math.sqrt(stats.ncx2.ppf(0.95, 1, (0.01 * np.abs(w).sum() / error) ** 2))

    least = optimize.minimize(length, [0.3, 0.6], method="Nelder-Mead", options={"fatol": 1e-10}).fun
    study = event_study(ESTIMATES, VARIANCE, 3, restriction="smoothness", bound=0.01)
    assert np.ptp(ends(study)) == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(("restriction", "expected"), [("relative-magnitudes", 0.07), ("smoothness", 1)])
def test_with_no_noise_the_interval_is_the_identified_set(restriction, expected):
    study = event_study(ESTIMATES, np.zeros((6, 6)), 3, restriction=restriction, bound=0.5)
    centre = 0.3 if restriction == "relative-magnitudes" else 0.32
    assert ends(study, method="hybrid") == pytest.approx([centre - expected / 2, centre + expected / 2])
    assert "100% is from the bound" in " ".join(study.project(method="hybrid").notes)


@pytest.mark.parametrize("restriction", ["relative-magnitudes", "smoothness"])
def test_the_interval_reaches_the_null_at_the_breakdown_bound(restriction):
    study = event_study(ESTIMATES, VARIANCE, 3, restriction=restriction, draws=2000)
    bound = study.breakdown(0.05)
    lower = study.curve([0.999 * bound, bound]).table["lower"].to_numpy()
    assert lower[0] > 0.05 and lower[1] == pytest.approx(0.05, abs=1e-6)
    assert study.breakdown(0.3) == 0


def test_the_reference_period_is_not_taken_for_an_estimate():
    with pytest.raises(optmi.InputError, match="reference period"):
        event_study([0, 1], np.diag([0, 0.01]), 1)


def test_the_curve_repeats_project_and_plots_beside_the_usual_interval():
    curve = event_study(ESTIMATES, VARIANCE, 3, draws=2000).curve([0.5, 2])
    expected = ends(event_study(ESTIMATES, VARIANCE, 3, bound=2, draws=2000))
    assert curve.conf_int().loc[2].tolist() == expected.tolist()
    assert curve.table["from_bound"].tolist() == pytest.approx([0.07, 0.28])
    usual, robust = (lines.get_segments() for lines in curve.plot().collections)
    assert usual[0][:, 1] == pytest.approx(stats.norm.interval(0.95, 0.3, 0.03))
    assert robust[1][:, 1] == pytest.approx(expected)
    assert str(pickle.loads(pickle.dumps(curve))) == str(curve)


def test_a_smoothness_bound_that_the_earlier_periods_reject_is_flagged():
    study = event_study([0, 0.3, 0, 1], 0.02**2 * np.eye(4), 3, restriction="smoothness", bound=0.01)
    assert study.project().notes[0].startswith("Warning: the earlier periods reject")
    assert study.test(1).notes[0].startswith("Warning")
    assert study.curve([0.01, 0.7]).table["bound_rejected"].tolist() == [True, False]


@pytest.mark.parametrize(("restriction", "power"), [("relative-magnitudes", 0), ("smoothness", 1)])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_never_matter(restriction, power, unit):
    one, other = (
        event_study(
            each * ESTIMATES,
            each**2 * VARIANCE,
            3,
            restriction=restriction,
            bound=0.1 * each**power,
            draws=2000,
        )
        for each in (1, unit)
    )
    assert ends(other) / unit == pytest.approx(ends(one), rel=1e-6)


def test_labelled_inputs_are_aligned_by_name():
    times = [-4, -3, -2, 0, 1, 2]
    variance = VARIANCE * np.outer(np.arange(1, 7), np.arange(1, 7))
    shuffled = pd.DataFrame(variance, times, times).iloc[::-1, [2, 0, 1, 5, 4, 3]]
    labelled = event_study(pd.Series(ESTIMATES, times), shuffled, 3, target={2: 1, 0: 0, 1: 0})
    expected = ends(event_study(ESTIMATES, variance, 3, target=[0, 0, 1]), method="conditional")
    assert ends(labelled, method="conditional") == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("from_file", [False, True])
def test_the_example(from_file, tmp_path, monkeypatch, capsys):
    given = {"estimates": ESTIMATES.tolist(), "variance": VARIANCE.tolist(), "pre_periods": 3}
    (tmp_path / "study.json").write_text(json.dumps(given))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr("sys.argv", ["event_study.py", *["study.json"] * from_file, "--plot", "curves.png"])
    runpy.run_path(str(EXAMPLES / "event_study.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.count("Zero enters the interval") == 2 and ("Simulated" in printed) != from_file
    assert (tmp_path / "curves.png").stat().st_size


@pytest.mark.parametrize(
    ("labels", "periods", "target"),
    [
        (None, None, {1: 1, 2: 3}),
        (None, [-3, -2, -1, 1, 2, 3], {2: 1, 3: 3}),
        ([f"t::{at}" for at in (-4, -3, -2, 0, 1, 2)], None, {2: 3, 1: 1}),
        (["lead4", "lead3", "lead2", "lag0", "lag1", "lag2"], None, pd.Series({"lag1": 1, "lag2": 3})),
        ([2001, 2002, 2003, 2005, 2006, 2007], None, {2006: 1, 2007: 3}),
    ],
)
def test_a_target_by_period(labels, periods, target):
    study = event_study(pd.Series(ESTIMATES, labels), VARIANCE, 3, periods=periods, target=target)
    assert study.summary().parts[1]["weight"].tolist() == ["", "", "", 0, 1, 3]


def test_the_mean_as_a_target():
    study = event_study(ESTIMATES, VARIANCE, 3, bound=0, target="mean")
    expected = stats.norm.interval(0.95, ESTIMATES[3:].mean(), math.sqrt(VARIANCE[3:, 3:].mean()))
    assert ends(study, method="cc") == pytest.approx(expected)


def rows_of(sign, monotone):
    """``rows @ trend <= 0`` for the later periods."""
    levels, steps = np.eye(6)[3:], np.delete(np.diff(np.eye(7), axis=0), 3, axis=1)[3:]
    ways = {
        "positive": [-levels],
        "negative": [levels],
        "increasing": [-steps],
        "decreasing": [steps],
        None: [],
    }
    return np.vstack(ways[sign] + ways[monotone])


SHAPES = [("positive", None), ("negative", None), (None, "increasing"), ("negative", "decreasing")]


@pytest.mark.parametrize(("sign", "monotone"), SHAPES)
def test_a_sign_or_a_direction_is_the_plain_test_with_more_rows(sign, monotone):
    second, weights = np.delete(np.diff(np.eye(7), 2, axis=0), 3, axis=1)[2:], np.full(3, 1 / 3)
    A = np.vstack([second, -second, rows_of(sign, monotone)])
    limits, others = np.where(np.arange(len(A)) < 6, 0.1, 0), np.linalg.svd(weights[None])[2][1:].T
    options = {
        "restriction": "smoothness",
        "bound": 0.1,
        "target": "mean",
        "sign": sign,
        "monotone": monotone,
    }
    study = event_study(ESTIMATES, VARIANCE, 3, **options)
    lower, upper = ends(study, method="conditional")
    decisions = []
    for value in (lower - 1e-4, lower + 1e-4, upper - 1e-4, upper + 1e-4):
        y = A @ ESTIMATES - limits - A[:, 3:].sum(axis=1) * value
        statistic, critical_value = plain.conditional(y, -A[:, 3:] @ others, A @ VARIANCE @ A.T)
        decisions.append(statistic > critical_value)
    assert decisions == [True, False, False, True] and study.project().method == "Hybrid"

    known = [(each, each) for each in ESTIMATES[:3]] + [(None, None)] * 3
    least, most = (
        optimize.linprog([0, 0, 0, *way * weights], A, limits, bounds=known).fun for way in (1, -1)
    )
    assert study.curve([0.1], method="cc").table["from_bound"].item() == pytest.approx(-most - least)


def test_a_sign_in_favour_of_a_conclusion_never_breaks_it():
    study = event_study([0.5, 0.3], 0.03**2 * np.eye(2), 1, sign="negative")
    assert ends(study, method="rcc")[0] == pytest.approx(0.3 - 1.645 * 0.03, abs=1e-5)
    assert study.breakdown(method="cc") == math.inf


def test_a_shape_that_the_estimates_contradict():
    """The trend falls by 0.3 a period, so it takes a change of slope of about that to be positive next."""
    falling = [0.6, 0.3, 1.0], 0.01**2 * np.eye(3), 2
    study = event_study(*falling, restriction="smoothness", bound=0.1, sign="positive", draws=2000)
    assert study.project().empty and "no trend would meet" in " ".join(study.project().notes)
    assert study.curve([0.1, 0.5]).conf_int().isna().to_numpy().tolist() == [[True] * 2, [False] * 2]
    assert study.breakdown() == pytest.approx(1.3, abs=0.05)
    warned = event_study(*falling, monotone="increasing", draws=2000).project().notes[0]
    assert warned.startswith("Warning: the earlier periods reject this restriction")


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_the_default_bounds_of_smoothness_have_the_scale_of_the_data(unit):
    """The largest earlier change of slope is 0.12, and its standard error 0.052."""
    curve = event_study(unit * ESTIMATES, unit**2 * VARIANCE, 3, restriction="smoothness").curve()
    assert curve.table.index.to_numpy() == pytest.approx(0.03 * unit * np.arange(9))


def test_the_plots_show_the_coefficients_and_the_breakdown_bound():
    study = event_study(pd.Series(ESTIMATES, [2001, 2002, 2003, 2005, 2006, 2007]), VARIANCE, 3, draws=2000)
    ax = study.plot()
    assert [each.get_text() for each in ax.get_xticklabels()] == [str(year) for year in range(2001, 2008)]
    assert ax.collections[0].get_segments()[4][:, 1] == pytest.approx(stats.norm.interval(0.95, 0.3, 0.03))
    marks = [line for line in study.curve([0, 4], null=0.1).plot().lines if "Breakdown" in line.get_label()]
    assert marks[0].get_xdata()[0] == study.breakdown(0.1)
    assert not any("Breakdown" in line.get_label() for line in study.curve([0]).plot().lines)

"""Rare outcomes, vanishing variances and heavy tails: the job answers, and says what to be careful of."""

import pickle

import numpy as np
import pytest

import optmi
from optmi.resampling.draws import generator
from optmi.solvers.protocol import Solution
from tests.inequalities.examples import interval_data, untraceable
from tests.inequalities.plain_spur import Plain

pytestmark = pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
N, DRAWS = 150, 200
RESAMPLES = np.random.default_rng(1).integers(N, size=(DRAWS, N))


def choices():
    """Five moments a + b cost. The last three are zero in all but three rows."""
    rng = np.random.default_rng(3)
    chose = np.column_stack([rng.permutation(N) < count for count in (N, N, 3, 3, 3)])
    return chose * rng.normal(size=(N, 5)), chose * rng.uniform(0.5, 1.5, (N, 5)) * [0.3, -0.3, 1, -1, 1]


def sparse_fit(**options):
    a, b = choices()
    model = optmi.MomentInequalities(
        lambda w, t: {f"m{j}": w["a"][:, j] + w["b"][:, j] * t["cost"] for j in range(5)},
        {"a": a, "b": b},
        {"cost": (-5, 5)},
    )
    return model.fit(resamples=RESAMPLES, **options)


@pytest.fixture(scope="module")
def on_grid():
    a, b = choices()
    normals = generator(0, "standard deviations").standard_normal((DRAWS, 10))
    plain = Plain(lambda cost: a + b * cost, -5, 5, RESAMPLES, normals, points=2000)
    return plain.index, plain.upper(), plain.robust()


class Hopeless:
    """A back end that takes every problem and solves none."""

    name = "hopeless"

    def compile(self, model):
        return self

    def solve(self, params, start):
        return Solution("failed", message="gave up")


@pytest.mark.slow
def test_draws_whose_problem_jumps_agree_with_a_fine_grid(on_grid):
    fit = sparse_fit()
    index = fit.misspecification()
    assert index.estimate == pytest.approx(on_grid[0], abs=1e-6)
    assert index.draws["upper"].to_numpy() == pytest.approx(on_grid[1], abs=0.02)
    assert fit._searches.robust.every.values == pytest.approx(on_grid[2], abs=0.02)
    assert "moments with few events" not in index.counts  # a moment that is zero elsewhere misses none


@pytest.mark.slow
def test_the_job_answers_with_no_working_solver_at_all(on_grid, monkeypatch):
    expected = sparse_fit().project().conf_int().to_numpy()
    monkeypatch.setattr("optmi.solvers.problem.RETRIES", {"MILP": ()})
    fit = sparse_fit(solver=Hopeless())
    index, result = fit.misspecification(), fit.project()
    assert index.estimate == pytest.approx(on_grid[0], abs=1e-4)
    assert index.draws["upper"].to_numpy() == pytest.approx(on_grid[1], abs=0.02)
    assert result.conf_int().to_numpy() == pytest.approx(expected, abs=0.01 * np.ptp(expected))
    assert all(each.counts["draws with an unfinished search"] > 0 for each in (index, result))
    assert "draws for the upper bound" in " ".join(index.notes)
    assert "its critical value at an end would go from" in " ".join(result.notes)
    assert "Its search did not finish" in fit.formulation("spur1").description


def test_a_median_is_found_in_a_range_that_is_mostly_beyond_the_data():
    data = interval_data()
    model = optmi.MomentInequalities(
        lambda w, t: {"above": (w["low"] <= t["m"]) - 0.5, "below": 0.5 - (w["high"] <= t["m"])},
        data,
        {"m": (-1e4, 1e5)},
    )
    fit = model.fit(draws=100)
    jumps = np.sort(np.concatenate([data["low"], data["high"]]))
    accepted = np.flatnonzero([not fit.test([m], method="gms").reject for m in jumps])
    expected = jumps[accepted[0]], jumps[accepted[-1] + 1]
    assert fit.project(method="gms").conf_int().loc["m"].tolist() == pytest.approx(expected, abs=1e-6)
    beyond = fit.test([-100], method="gms")
    assert beyond.reject and "'above' is constant and negative" in " ".join(beyond.notes)


def test_an_absurd_critical_value_is_pointed_out():
    """One row holds nearly all of a moment's variance, and a third of the resamples miss it."""
    x = np.random.default_rng(0).normal(size=(300, 2))
    x[0, 0] = 3000
    fit = optmi.MomentInequalities(
        lambda w, t: {"wild": w["x"][:, 0] + t["a"], "tame": w["x"][:, 1] - t["a"]}, {"x": x}, {"a": (-2, 2)}
    ).fit(draws=200)
    result = fit.test([1], method="gms")
    assert result.critical_value > 1000 and not result.reject
    for notes in (result.notes, fit.project(method="gms").notes):
        (note,) = (note for note in notes if "critical value" in note)
        assert "'wild'" in note and "'tame'" not in note
    assert not any("critical value" in note for note in fit.test([1], method="sn2s").notes)


def test_ordinary_data_get_no_caution():
    fit = optmi.MomentInequalities(
        lambda w, t: [t["mu"] - w["low"], w["high"] - t["mu"]], interval_data(), {"mu": (-5, 5)}
    ).fit(draws=200)
    notes = " ".join([*fit.project().notes, *fit.misspecification().notes])
    assert "Based on" in notes and "few events" not in notes and "critical value" not in notes


def test_sample_means_are_refused_for_what_they_are():
    with pytest.raises(optmi.InputError, match="one value for each of the 200 rows"):
        optmi.MomentInequalities(lambda w, t: [np.mean(t["mu"] - w["low"])], interval_data(), {"mu": (-5, 5)})


def test_spur2_asks_its_gms_half_first():
    calls = []

    def moments(w, theta):
        calls.append(theta)
        return [theta["mu"] - w["low"], w["high"] - theta["mu"]]

    model = optmi.MomentInequalities(untraceable(moments), interval_data(), {"mu": (-5, 5)})
    fit, middle = model.fit(draws=200), float(interval_data()[["low", "high"]].mean().mean())
    result = fit.test([middle])
    assert not result.reject and "second test accepts" in str(result)
    assert len(calls) < 30
    copy = pickle.loads(pickle.dumps(result))
    assert len(calls) > 1000 and "upper bound of the misspecification index" in " ".join(result.notes)
    assert (copy.statistic, copy.pvalue, str(copy)) == (result.statistic, result.pvalue, str(result))
    assert result.pvalue > 0.05 and "p-value" in str(result)

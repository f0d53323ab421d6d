"""Each draw's A*: by each solver, and with only the draws that a question turns on."""

import pickle

import numpy as np
import pytest

import optmi
from optmi.resampling.draws import quantile
from optmi.solvers.log import SolveLog
from tests.generated.inequality_models import generate
from tests.inequalities import examples

BY_PYOMO = dict.fromkeys(("index-upper", "spur1"), "sqp")


def searched(infimum):
    return [draw for draw, after in enumerate(infimum._after) if len(after) > 1]


def bracketed_slope():
    def moments(w, theta):
        return examples.regression(w, {"a": 0.7, "b": np.sinh(theta["b"])})

    return optmi.MomentInequalities(moments, examples.regression_data(), {"b": (-2, 3)})


@pytest.mark.parametrize("which", ["upper", "robust"])
@pytest.mark.parametrize("declare", [lambda: examples.interval_model(-0.2), bracketed_slope])
def test_the_grid_agrees_with_the_pyomo_models(declare, which):
    grid, solved = (
        getattr(declare().fit(draws=100, solver=each)._searches, which).every for each in ("grid", BY_PYOMO)
    )
    assert "grid" in set(grid.log.table["solver"]) - set(solved.log.table["solver"])
    assert grid.values == pytest.approx(solved.values, abs=0.01)
    assert np.median(np.abs(grid.values - solved.values)) < 1e-3


def test_the_grid_is_for_one_parameter():
    model = optmi.MomentInequalities(examples.regression, examples.regression_data(), examples.REGRESSION_BOX)
    with pytest.raises(optmi.SolverError, match="one free parameter"):
        model.fit(draws=40, solver="grid").misspecification()


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.0, 0.35])
def test_the_bounds_are_those_of_all_the_draws_though_few_are_searched(shift):
    data = examples.regression_data()
    data["high"] -= shift
    fit = optmi.MomentInequalities(examples.regression, data, examples.REGRESSION_BOX).fit(draws=200)
    found = fit.misspecification()
    assert len(searched(fit._searches.upper)) < 150
    limits = found.estimate + (1e-6 - found.draws["upper"].to_numpy()) / np.sqrt(len(data))
    assert (found.upper_bound, found.interval[1]) == (quantile(limits, 0.05), quantile(limits, 0.025))
    assert found.pvalue_misspecified == np.mean(limits >= 0)
    assert fit.misspecification().solves.table.equals(found.solves.table)  # whatever was asked in between
    assert pickle.loads(pickle.dumps(found)).draws.equals(found.draws)


def generated_fit(seed, draws=80):
    return generate(seed)[1].model.fit(draws=draws, seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5023, 5030, 5065])
def test_floors_spare_searches_and_leave_the_bounds_as_they_are(seed):
    fit = generated_fit(seed, draws=200)
    found, upper = fit.misspecification(), fit._searches.upper
    assert len(searched(upper)) < 200
    limits = found.estimate + (1e-6 - found.draws["upper"].to_numpy()) / upper.search.space.root_n
    assert (found.upper_bound, found.interval[1]) == (quantile(limits, 0.05), quantile(limits, 0.025))
    assert fit.misspecification().solves.table.equals(found.solves.table)


def without_solvers(search, rounds=40):
    """Each draw's least value of the definition, by random steps from the best points so far."""
    rng, frame, draws = np.random.default_rng(0), search.search.space.frame, len(search.every.values)
    least, best = np.full(draws, np.inf), np.array([each.point for each in search.every.attained])
    points = best.copy()
    for _ in range(rounds):
        for point in points:
            values = search.search.definition.attained(point)
            best[values < least], least = point, np.minimum(least, values)
        steps = frame.local(rng.permutation(best)) - frame.local(rng.permutation(best))
        points = frame.move(best, steps * 10 ** rng.uniform(-2, 0, (draws, 1)))
    return least


@pytest.mark.slow
@pytest.mark.parametrize("which", ["upper", "robust"])
@pytest.mark.parametrize("seed", [5023, 5030, 5065])
def test_draws_with_four_parameters_reach_what_a_search_without_solvers_does(seed, which):
    """In these the allowances move much with the other moments, and in the first t runs up to 1e8."""
    search = getattr(generated_fit(seed)._searches, which)
    least = without_solvers(search)
    near = least + np.maximum(0.03, 0.01 * np.abs(least))
    assert np.mean(search.every.values > near) <= 0.05
    assert np.mean(search.survey.floors.min(axis=0) > near) <= 0.05


@pytest.mark.slow
def test_intervals_that_spare_draws_have_the_whole_tests_critical_value_at_each_end():
    fit = generated_fit(5030, draws=200)
    found = fit.project(method="spur1")
    robust, starts = fit._searches.robust, sum(map(len, fit._searches.robust._after))
    assert robust.every and starts < 0.75 * sum(map(len, robust._after))
    (spared,) = next(iter(fit._projections.values())).shared.parts
    for witness in (each for pair in found.witnesses.values() for each in pair):
        whole, at = fit.test(witness, method="spur1"), spared.sample.at(np.array(list(witness.values())))
        assert not whole.reject
        assert spared.compare(at, SolveLog())[1] == pytest.approx(whole.critical_value, rel=2e-3)

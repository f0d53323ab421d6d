"""The short ways to A*: one grid for all draws, and only the draws that a bound turns on."""

import pickle

import numpy as np
import pytest

import optmi
from optmi.resampling.draws import quantile
from tests.inequalities import examples

BY_PYOMO = dict.fromkeys(("index-upper", "spur1"), "sqp")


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


@pytest.mark.parametrize("shift", [0.0, 0.35])
def test_the_bounds_are_those_of_all_the_draws_though_few_are_searched(shift):
    data = examples.regression_data()
    data["high"] -= shift
    fit = optmi.MomentInequalities(examples.regression, data, examples.REGRESSION_BOX).fit(draws=200)
    found = fit.misspecification()
    assert len(fit._searches.upper._solved) < 150
    limits = found.estimate + (1e-6 - found.draws["upper"].to_numpy()) / np.sqrt(len(data))
    assert (found.upper_bound, found.interval[1]) == (quantile(limits, 0.05), quantile(limits, 0.025))
    assert found.pvalue_misspecified == np.mean(limits >= 0)
    assert fit.misspecification().solves.table.equals(found.solves.table)  # whatever was asked in between
    assert pickle.loads(pickle.dumps(found)).draws.equals(found.draws)

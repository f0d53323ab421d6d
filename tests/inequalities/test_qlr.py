import numpy as np
import pytest

import optmi
from optmi.inequalities.statistics import pivoting
from tests import elsewhere
from tests.inequalities import plain_tests as plain

ROWS, PICKS = plain.correlated(60, [-2, 0.4, 5, -0.5, 1]), plain.picks(60, 40)


def solves(result, solver):
    table = result.solves.table
    return table.loc[(table["formulation"] == "qlr") & (table["solver"] == solver), "solves"].sum()


@pytest.mark.parametrize(
    ("k", "rows", "equalities"), [(1, 5, 0), (3, 4, 3), (6, 7, 0), (6, 7, 2), (25, 26, 1)]
)
def test_pivoting_agrees_with_bounded_least_squares_on_nearly_singular_matrices(k, rows, equalities):
    random = np.random.default_rng(k)
    matrices = np.array([np.atleast_2d(np.corrcoef(random.standard_normal((k, rows)))) for _ in range(60)])
    t = random.standard_normal((60, k))
    t[:5, : k // 2] = 0
    for stack in (matrices, matrices[:1]):
        found = -(pivoting.multipliers(t, stack, equalities) * t).sum(axis=1)
        expected = [plain.statistic("qlr", t[b], stack[b % len(stack)], equalities) for b in range(60)]
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("solver", ["highs", "ipopt", "pivoting"])
@pytest.mark.parametrize(("method", "equalities"), [("rms", 1), ("gms", 0)])
def test_a_named_solver_gets_every_draw(solver, method, equalities):
    model = plain.model(ROWS, equalities)
    auto, named = (
        model.fit(resamples=PICKS, solver=s).test(method=method, statistic="qlr") for s in ("auto", solver)
    )
    assert (named.statistic, named.critical_value) == pytest.approx(
        (auto.statistic, auto.critical_value), rel=1e-6
    )
    assert solves(named, solver) == solves(auto, "pivoting") == 41 and named.solves.failures.empty


def test_an_interior_point_solver_does_not_reject_moments_that_hold():
    assert not plain.model(ROWS + 5).fit(resamples=PICKS, solver="ipopt").test(method="rms").reject


@pytest.mark.parametrize("equalities", [0, 2])
def test_the_formulation_gives_the_statistic_here_and_elsewhere(equalities, tmp_path):
    formulation = plain.model(ROWS, equalities).fit().formulation("qlr")
    expected = plain.statistic("qlr", plain.t_values(ROWS), np.corrcoef(ROWS.T), equalities)
    assert formulation.kind == "QP" and "residual[m0]" in formulation.solve().values
    for solver in ("highs", "ipopt", "slsqp", "pivoting"):
        assert formulation.solve(solver).objective == pytest.approx(expected, rel=1e-6)
    assert elsewhere.objective(formulation, tmp_path) == pytest.approx(expected, rel=1e-6)


def test_an_edited_param_is_obeyed_by_pivoting_too():
    formulation = plain.model(ROWS).fit().formulation("qlr")
    formulation.model.t["m0"] = np.inf
    expected = plain.statistic("qlr", plain.t_values(ROWS)[1:], np.corrcoef(ROWS.T[1:]))
    assert [formulation.solve(each).objective for each in ("highs", "pivoting")] == pytest.approx(
        [expected] * 2
    )


@pytest.mark.parametrize("method", ["gms", "rms", "pa", "spur1"])
def test_collinear_moments_are_named_and_aqlr_takes_them(method):
    rows = np.column_stack([ROWS, ROWS[:, 1] - 2 * ROWS[:, 3]])
    fit = plain.model(rows).fit(resamples=PICKS)
    with pytest.raises(optmi.InputError, match=r"moments 'm1', 'm3', 'm5' are collinear.*aqlr"):
        fit.test(method=method, statistic="qlr")
    t = plain.t_values(rows)
    expected = plain.statistic("aqlr", t - t.min() * (method == "spur1"), np.corrcoef(rows.T))
    assert fit.test(method=method, statistic="aqlr").statistic == pytest.approx(expected, abs=1e-9)


def test_a_search_passes_a_lone_singular_theta_and_refuses_a_singular_region():
    def fit(weight):
        def moments(w, theta):
            return [w["x"] + theta["a"], w["x"] + weight(theta["a"]) * w["y"] + 1 - theta["a"]]

        return optmi.MomentInequalities(moments, {"x": ROWS[:, 1], "y": ROWS[:, 4]}, {"a": (-2, 2)}).fit(
            draws=100
        )

    lone = fit(lambda a: a)
    with pytest.raises(optmi.InputError, match="collinear at a = 0"):
        lone.test([0], method="pa")
    lower, upper = lone.project(method="pa").conf_int().loc["a"]
    assert -0.5 < lower < -0.1 and 1.2 < upper < 2
    with pytest.raises(optmi.InputError, match="collinear"):
        fit(lambda a: 0 * a).project(method="pa")


def test_spur_with_an_equality_needs_aqlr():
    with pytest.raises(optmi.InputError, match=r"'m4' as two inequalities.*aqlr"):
        plain.model(ROWS, 1).fit().test(method="spur2", statistic="qlr")


def test_pivoting_marks_a_problem_that_it_cannot_solve():
    matrices = np.array([[[1.0, 1.0], [1.0, 1.0]], np.eye(2)])
    assert np.isnan(pivoting.multipliers(-np.ones((2, 2)), matrices, 0)[0]).all()

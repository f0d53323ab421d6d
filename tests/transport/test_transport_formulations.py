"""Each formulation gives the number reported, by every solver and from a file."""

import numpy as np
import pytest

import optmi
from optmi.transport.solving import algorithms, columns
from tests import elsewhere
from tests.transport import plain


def fits(name, **options):
    labelled = plain.interval_data(9).set_axis([f"café {k // 2}\n" for k in range(9)])
    model, critical, theta = {
        "interval": (
            lambda: optmi.models.interval_regressor(labelled, groups=[0, 1, 1] * 3),
            "relaxation",
            0.4,
        ),
        "free": (lambda: optmi.models.interval_regressor(labelled), "parameter-free", 0.4),
        "masses": (lambda: plain.ready_game(plain.game_data(30)), "relaxation", (-1, -2)),
        "exact": (lambda: plain.game(plain.game_data(12, sizes=3), groups=[0] * 11 + [1]), "exact", -2),
    }[name]
    return model().fit(draws=9, critical=critical, **options), theta


@pytest.mark.parametrize("name", ["interval", "free", "masses", "exact"])
def test_formulations_solve_here_and_elsewhere(name, tmp_path, need):
    need("glpk")
    fit, theta = fits(name)
    assert fit.formulations == ("transport", "worst-case")
    programs = fit.formulation("transport", theta=theta), fit.formulation("worst-case", theta=theta, draw=3)
    values = fit.test(theta, alpha=0.1).statistic, fit.simulated(theta)[3]
    assert programs[1].kind == ("MILP" if name == "exact" else "LP")
    for program, value in zip(programs, values):
        assert value > 0
        expected = pytest.approx(value, abs=1e-6)
        assert program.solve("highs").objective == expected
        assert elsewhere.objective(program, tmp_path) == expected
        assert elsewhere.glpk(tmp_path / "model.lp") == expected
    specials = [(0, "network-simplex")] + [(0, "assignment")] * (name in ("interval", "free"))
    for at, special in specials + [(1, "column-generation")] * (name != "exact"):
        found = programs[at].solve(special)
        assert found.objective == pytest.approx(values[at], abs=1e-7)
        assert found.violation < 1e-7


def test_an_edit_is_obeyed_and_leaves_the_fit_alone():
    fit = optmi.models.interval_regressor(plain.interval_data(4).set_axis(list("wxyz"))).fit()
    program, statistic = fit.formulation("transport"), fit.plan(1).statistic
    for arc in program.model.arcs:
        program.model.cost[arc] = program.model.cost[arc].value + 2
    assert program.solve("assignment").objective == pytest.approx(statistic + 2)
    assert "plan[w,z]" in program.solve().values
    assert fit.formulation("transport").solve().objective == pytest.approx(statistic)


@pytest.mark.parametrize(
    ("name", "solver"),
    [("interval", "highs"), ("interval", "ipopt"), ("masses", "highs"), ("exact", "highs")],
)
def test_a_named_solver_gets_every_solve(name, solver):
    (auto, theta), (named, _) = fits(name), fits(name, solver=solver)
    expected, found = auto.test(theta, alpha=0.3), named.test(theta, alpha=0.3)
    assert (found.reject, found.pvalue) == (expected.reject, expected.pvalue)
    assert (found.statistic, found.critical_value) == pytest.approx(
        (expected.statistic, expected.critical_value), rel=1e-6
    )
    table = found.solves.table
    assert table[["formulation", "solver", "failures"]].values.tolist() == [
        ["transport", solver, 0],
        ["worst-case", solver, 0],
    ]


def test_network_simplex_by_name_and_assignment_for_unequal_masses():
    fit, theta = fits("interval", solver={"transport": "network-simplex"})
    assert fit.plan(theta).statistic == pytest.approx(fits("interval")[0].plan(theta).statistic)
    assert set(fit.plan(theta).solves.table["solver"]) == {"network-simplex"}
    fit, theta = fits("masses", solver="assignment")
    with pytest.raises(optmi.SolverError, match=r"equal masses.*network-simplex"):
        fit.test(theta, alpha=0.1)


def test_a_solver_stopped_early_is_retried_and_recorded():
    fit, theta = fits("interval", solver=optmi.Solver("highs", simplex_iteration_limit=1))
    result = fit.test(theta, alpha=0.3)
    assert result.critical_value == pytest.approx(fits("interval")[0].test(theta, alpha=0.3).critical_value)
    assert set(result.solves.failures["formulation"]) == {"transport", "worst-case"}


@pytest.mark.parametrize("seed", range(8))
def test_every_round_of_column_generation_brackets_the_relaxation(seed):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.integers(-9, 10)
    cost = rng.exponential(size=(2, 12, 12)) ** 3 * (rng.random((2, 12, 12)) < 0.9)
    found = list(columns.rounds(columns.Block.of_rows(np.arange(12), 12, cost * unit)))
    expected = plain.relaxation(*cost)
    assert all(each.lower / unit - 1e-8 <= expected <= each.upper / unit + 1e-8 for each in found)
    assert found[-1].lower == found[-1].upper
    mass = np.full(12, 1 / 12)
    value = algorithms.network_simplex(mass, mass, cost[0] * unit).value / unit
    assert value == pytest.approx(plain.by_assignment(cost[0]), abs=1e-12)

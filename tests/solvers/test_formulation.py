"""Retries, the user's copy of a model, export, and comparison."""

import json
import pickle
import re

import numpy as np
import pyomo.environ as pyo
import pytest

import optmi
from optmi.solvers.catalogue import Entry
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Special
from tests import elsewhere
from tests.solvers.test_backends import diet, rosenbrock

NAMES = ["a b", "a_b", "prix élevé", "two\nlines", "<b>$x$</b>", "end", "价格", "\\* '\",]"]


def named_model():
    m = pyo.ConcreteModel()
    m.theta = pyo.Var(NAMES, bounds=(-50, 50))
    m.inf = pyo.Var()
    m.floor = pyo.Constraint(NAMES, rule=lambda m, name: m.theta[name] >= NAMES.index(name))
    m.end = pyo.Constraint(expr=m.inf == 1)
    m.total = pyo.Objective(expr=sum(m.theta.values()) + m.inf + 0.5)
    return m


def nearest():
    m = pyo.ConcreteModel()
    m.goal = pyo.Param(mutable=True, initialize=3)
    m.x = pyo.Var(bounds=(0, 1))
    m.f = pyo.Objective(expr=(m.x - m.goal) ** 2)
    return m


def clip(params):
    x = np.clip(params["goal"], 0, 1)
    return optmi.Solution("optimal", float(x - params["goal"]) ** 2, {"x": np.atleast_1d(x)})


def problem(build, solver="auto", **options):
    return Problem("demo", build, SolverChoice(solver, {"demo": Entry(specials=("clip",))}), **options)


def test_a_failure_is_retried_and_recorded():
    log = SolveLog()
    found = problem(rosenbrock, optmi.Solver("slsqp", maxiter=1)).solve(log, where="draw 3")
    assert (found.solver, found.objective) == ("ipopt", pytest.approx(3))
    assert log.table.to_numpy().tolist() == [["demo", "ipopt", 1, 0], ["demo", "slsqp", 1, 1]]
    assert log.failures.loc[0, ["status", "where"]].tolist() == ["limit", "draw 3"]


def test_when_every_solver_fails_the_error_carries_the_formulation():
    def impossible():
        m = rosenbrock()
        m.far = pyo.Constraint(expr=m.x >= 5)
        return m

    with pytest.raises(optmi.SolverError, match=r"draw 7.*infeasible") as caught:
        problem(impossible).solve(SolveLog(), where="draw 7")
    assert caught.value.formulation.solve().status == "infeasible"


def test_a_named_solver_that_cannot_take_the_problem_is_not_replaced():
    with pytest.raises(optmi.SolverError, match="solver='ipopt'"):
        problem(rosenbrock, "highs").solve(SolveLog())


def test_a_problem_pickles_after_it_is_compiled():
    first = problem(nearest)
    assert first.solve(SolveLog(), {"goal": 4}).objective == pytest.approx(9)
    assert pickle.loads(pickle.dumps(first)).solve(SolveLog(), {"goal": -2}).objective == pytest.approx(4)


def test_a_special_solver_obeys_params_and_refuses_other_edits():
    both = problem(nearest, auto="clip", specials=[Special("clip", clip)])
    assert both.solve(SolveLog(), {"goal": 4}).solver == "clip"
    mine = both.formulation({"goal": 4})
    mine.model.goal = 5
    assert mine.solve("clip").objective == mine.solve().objective == pytest.approx(16)
    mine.model.x.setub(2)
    assert mine.solve().objective == pytest.approx(9)
    with pytest.raises(optmi.SolverError, match="edited"):
        mine.solve("clip")
    assert both.formulation().solve().objective == pytest.approx(4)


def test_a_back_end_from_outside_the_package():
    class Counting:
        name = "mine"

        def compile(self, model):
            return optmi.Solver("highs").compile(model)

    found = problem(diet, {"demo": Counting()}).solve(SolveLog())
    assert (found.solver, found.objective) == ("mine", pytest.approx(13))
    with pytest.raises(optmi.InputError, match="Did you mean 'demo'"):
        problem(diet, {"Demo": "highs"})


@pytest.mark.parametrize(
    ("ending", "reader"),
    [("lp", "highs"), ("mps", "highs"), ("lp", "glpk"), ("mps", "glpk"), ("nl", "pounce")],
)
def test_a_file_solves_elsewhere_and_maps_back_to_any_name(ending, reader, tmp_path, need):
    path = tmp_path / f"model.{ending}"
    names = optmi.Formulation("demo", named_model()).write(path)
    assert [each.name for each in tmp_path.iterdir()] == [path.name]
    assert getattr(elsewhere, need(reader))(path) == pytest.approx(29.5, abs=1e-6)
    in_file = {
        label: json.loads(name) for label, name in re.findall(r'(\S+) is (".*")$', path.read_text(), re.M)
    }
    assert in_file == names
    assert {f"theta[{name}]" for name in NAMES} | {f"floor[{name}]" for name in NAMES} <= set(names.values())


@pytest.mark.parametrize("ending", ["lp", "mps"])
def test_a_quadratic_maximum_exports(ending, tmp_path):
    model = nearest()
    model.f.set_value(-model.f.expr)
    model.f.sense = pyo.maximize
    model.row = pyo.Constraint(expr=model.x <= 0.5)
    optmi.Formulation("demo", model).write(tmp_path / f"q.{ending}")
    assert elsewhere.highs(tmp_path / f"q.{ending}") == pytest.approx(-6.25, abs=1e-6)


def test_a_failed_write_leaves_the_file_as_it_was(tmp_path):
    broken = diet()
    broken.unset = pyo.Param(mutable=True)
    broken.row = pyo.Constraint(expr=broken.unset * broken.x["a"] >= 1)
    (path := tmp_path / "kept.lp").write_text("mine")
    for model, target, message in [
        (rosenbrock(), path, r"\.nl"),
        (broken, path, "cannot write"),
        (diet(), tmp_path / "model.txt", r"\.lp, \.mps or \.nl"),
        (diet(), tmp_path / "absent" / "model.lp", "does not exist"),
    ]:
        with pytest.raises(optmi.InputError, match=message):
            optmi.Formulation("demo", model).write(target)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


def test_compare_solvers_makes_a_row_of_every_outcome():
    solvers = ["ipopt", "highs", "baron", optmi.Solver("slsqp", maxiter=1)]
    table = optmi.compare_solvers(optmi.Formulation("demo", rosenbrock()), solvers)
    assert table["status"].to_dict() == {
        "ipopt": "optimal",
        "highs": "unsuitable",
        "baron": "unavailable",
        "slsqp": "limit",
    }
    assert table.loc["ipopt", "objective"] == pytest.approx(3)
    assert table.loc["ipopt", "violation"] <= 1e-8


def test_highs_reads_a_long_sum_of_params_that_many_rows_share():
    count = 1500
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.weight = pyo.Param(range(count), mutable=True, initialize=1.0)
    m.total = pyo.Expression(expr=sum(m.weight[j] * (m.x - j) for j in range(count)))
    m.rows = pyo.Constraint(range(1, 200), rule=lambda m, j: -((m.total / j) ** 1) + m.y <= 0)
    m.floor = pyo.Constraint(expr=m.y >= 2)
    m.cost = pyo.Objective(expr=m.x)
    found = optmi.Formulation("shared", m).solve("highs")
    assert found.objective == pytest.approx((count - 1) / 2 + 2 * 199 / count)

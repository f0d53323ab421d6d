"""One set of problems that every back end must pass, and the known pitfalls of the libraries behind them."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import optmi
from optmi.solvers.reading.layout import load

ALL = ["highs", "ipopt", "cyipopt", "sqp", "slsqp", "glpk", "cbc", "pounce"]
SMOOTH = ["ipopt", "cyipopt", "sqp", "slsqp", "pounce"]


def solve(model, solver, **options):
    return optmi.Formulation("test", model).solve(optmi.Solver(solver, **options))


def diet():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], bounds=(0, None), initialize=1)
    m.need = pyo.Constraint(expr=m.x["a"] + 2 * m.x["b"] >= 4)
    m.other = pyo.Constraint(expr=3 * m.x["a"] + m.x["b"] >= 7)
    m.cost = pyo.Objective(expr=m.x["a"] + m.x["b"] + 10)
    return m


def random_lp(rows=4, columns=3):
    """Params in the objective, the matrix, both kinds of bound and a constant. Each starts at zero or one."""
    m = pyo.ConcreteModel()
    m.i, m.j = pyo.RangeSet(0, rows - 1), pyo.RangeSet(0, columns - 1)
    m.a = pyo.Param(m.i, m.j, mutable=True, initialize=0)
    m.b = pyo.Param(m.i, mutable=True, initialize=1)
    m.c = pyo.Param(m.j, mutable=True, initialize=0)
    m.top = pyo.Param(m.j, mutable=True, initialize=1)
    m.offset = pyo.Param(mutable=True, initialize=0)
    m.x = pyo.Var(m.j, bounds=lambda m, j: (-1, m.top[j]), initialize=0)
    m.rows = pyo.Constraint(m.i, rule=lambda m, i: sum(2 * m.a[i, j] * m.x[j] for j in m.j) <= m.b[i])
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 100)
    m.gain = pyo.Objective(expr=sum(m.c[j] * m.x[j] for j in m.j) + m.offset, sense=pyo.maximize)
    return m


def rosenbrock():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=-1.2), pyo.Var(initialize=1)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 4)
    m.f = pyo.Objective(expr=100 * (m.y - m.x**2) ** 2 + (1 - m.x) ** 2 + 3)
    return m


@pytest.mark.parametrize("solver", ALL)
def test_optimal_and_silent(solver, need, capfd):
    model = diet()
    found = solve(model, need(solver))
    assert (found.status, found.solver) == ("optimal", solver)
    assert found.objective == pytest.approx(13, abs=1e-6)
    assert found.values == pytest.approx({"x[a]": 2, "x[b]": 1}, abs=1e-6)
    assert found.violation <= 1e-6
    assert model.x["a"].value == 1
    assert capfd.readouterr() == ("", "")
    assert pickle.loads(pickle.dumps(found)).values == found.values


@pytest.mark.parametrize("solver", ALL)
def test_infeasible_is_a_status(solver, need):
    model = diet()
    model.cap = pyo.Constraint(expr=model.x["a"] + model.x["b"] <= 1)
    found = solve(model, need(solver))
    assert found.status == ("failed" if "sqp" in solver else "infeasible")  # they cannot prove it
    assert np.isnan(found.objective) and not found.values


@pytest.mark.parametrize("solver", ALL)
def test_unbounded_is_a_status(solver, need):
    model = diet()
    model.cost.sense = pyo.maximize
    found = solve(model, need(solver))
    assert found.status in (("failed", "limit") if "sqp" in solver else ("unbounded",))
    assert np.isnan(found.objective)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("highs", {"simplex_iteration_limit": 1}),
        ("ipopt", {"max_iter": 1}),
        ("cyipopt", {"max_iter": 1}),
        ("sqp", {"maxiter": 1}),
        ("slsqp", {"maxiter": 1}),
        ("pounce", {"max_iter": 1}),
        ("cbc", {"maxIterations": 1}),
        ("glpk", {"tmlim": 0}),
    ],
)
def test_a_limit_is_not_an_answer(solver, options, need):
    rng, model = np.random.default_rng(0), random_lp(30, 20)
    load(model, {"a": rng.normal(size=(30, 20)), "c": rng.normal(size=20)}, {})
    found = solve(model, need(solver), **options)
    assert found.status == "limit"
    assert np.isnan(found.objective)


@pytest.mark.parametrize("solver", ALL)
def test_each_kind_of_param_change_matches_scipy(solver, need):
    rng = np.random.default_rng(1)
    compiled = optmi.Solver(need(solver)).compile(random_lp())
    now = {"a": np.zeros((4, 3)), "b": np.ones(4), "c": np.zeros(3), "top": np.ones(3), "offset": 0.0}
    changes = {
        "c": lambda: rng.normal(size=3),
        "a": lambda: rng.normal(size=(4, 3)) * rng.integers(2, size=(4, 3)),
        "b": lambda: np.where(rng.random(4) < 0.3, np.inf, rng.random(4)),
        "top": lambda: rng.random(3),
        "offset": rng.normal,
    }
    for name in [*changes] * 3:
        now[name] = changes[name]()
        live = np.isfinite(now["b"])
        plain = linprog(
            -now["c"], 2 * now["a"][live], now["b"][live], bounds=[(-1, top) for top in now["top"]]
        )
        assert compiled.solve(now, {}).objective == pytest.approx(now["offset"] - plain.fun, abs=2e-6)
    assert compiled.solve({}, {}).objective == pytest.approx(0, abs=1e-7)  # nothing lingers


@pytest.mark.parametrize("solver", SMOOTH)
def test_non_linear(solver, need):
    found = solve(rosenbrock(), need(solver))
    assert found.objective == pytest.approx(3, abs=1e-7)
    assert found.values == pytest.approx({"x": 1, "y": 1}, abs=1e-3)


@pytest.mark.parametrize("solver", ["highs", "glpk", "cbc"])
def test_integers(solver, need):
    model = diet()
    model.x.domain = pyo.NonNegativeIntegers
    model.other.set_value(3 * model.x["a"] + model.x["b"] >= 7.5)
    assert solve(model, need(solver)).objective == pytest.approx(14)
    with pytest.raises(optmi.SolverError, match="solver='highs'"):
        solve(model, "ipopt")


@pytest.mark.parametrize("solver", ["highs", "glpk", "cbc"])
def test_a_linear_solver_refuses_a_non_linear_model(solver, need):
    with pytest.raises(optmi.SolverError, match="solver='ipopt'"):
        solve(rosenbrock(), need(solver))


@pytest.mark.parametrize("solver", ["highs", "ipopt", "cyipopt"])
def test_duals_are_the_derivative_in_the_bound(solver, need):
    duals = solve(diet(), need(solver)).duals
    assert (duals["need"][0], duals["other"][0]) == pytest.approx((0.4, 0.2), abs=1e-6)


@pytest.mark.parametrize("solver", ["highs", "ipopt", "sqp", "slsqp"])
def test_a_scaled_quadratic_far_from_zero(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=5e6), pyo.Var(initialize=0, bounds=(None, 1e-6))
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.x], m.scaling_factor[m.y] = 1e-6, 1e6
    u, v = m.x / 1e6 - 7, m.y * 1e6 - 3
    m.f = pyo.Objective(expr=u**2 + u * v + v**2)
    found = solve(m, solver)
    assert found.objective == pytest.approx(3, abs=1e-6)
    assert (found.values["x"] / 1e6, found.values["y"] * 1e6) == pytest.approx((8, 1), abs=1e-4)


def test_highs_refuses_a_qp_that_a_param_makes_non_convex():
    m = pyo.ConcreteModel()
    m.cross = pyo.Param(mutable=True, initialize=0)
    m.x = pyo.Var([0, 1], bounds=(-1, 1))
    m.f = pyo.Objective(expr=m.x[0] ** 2 + m.x[1] ** 2 + m.cross * m.x[0] * m.x[1] - m.x[0])
    compiled = optmi.Solver("highs").compile(m)
    assert compiled.solve({"cross": 1}, {}).objective == pytest.approx(-1 / 3)
    with pytest.raises(optmi.SolverError, match="non-convex"):
        compiled.solve({"cross": 3}, {})


def test_a_non_linear_term_counts_while_its_param_is_zero():
    m = diet()
    m.weight = pyo.Param(mutable=True, initialize=0)
    m.curve = pyo.Constraint(expr=m.weight * pyo.exp(m.x["a"]) + m.x["b"] <= 9)
    assert optmi.Formulation("test", m).kind == "NLP"
    with pytest.raises(optmi.SolverError, match="non-linear"):
        solve(m, "highs")
    m.curve.set_value(m.weight**0.5 * m.x["a"] + m.x["b"] <= 9)
    compiled = optmi.Solver("highs").compile(m)
    assert compiled.solve({"weight": 25}, {}).objective == pytest.approx(15)


def test_highs_stops_a_qp_at_its_iteration_limit():
    rng, m = np.random.default_rng(0), random_lp(10, 8)
    load(m, {"a": rng.normal(size=(10, 8))}, {})
    m.gain.set_value(-sum((x - 3) ** 2 for x in m.x.values()))
    assert solve(m, "highs").status == "optimal"
    assert solve(m, "highs", qp_iteration_limit=1).status == "limit"


def test_a_point_called_optimal_is_checked_against_the_constraints():
    loose = {"tol": 1e3, "constr_viol_tol": 1e3, "dual_inf_tol": 1e3, "compl_inf_tol": 1e3}
    found = solve(diet(), "ipopt", **loose)
    assert found.status == "failed" and found.violation > 0.1


def test_ipopt_stays_inside_the_bounds():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.f = pyo.Objective(expr=pyo.exp(m.x))
    assert solve(m, "ipopt", bound_relax_factor=1e-7).values["x"] >= 0


@pytest.mark.parametrize("solver", ["highs", "ipopt", "glpk"])
def test_threads_do_not_deadlock(solver, need):
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: solve(diet(), need(solver)).objective, range(8), timeout=120))
    assert found == pytest.approx([13] * 8)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["scipy.optimize, highspy, casadi", "casadi, highspy, scipy.optimize"])
def test_bundled_copies_of_highs_coexist_and_start_no_threads(order):
    code = f"""
import {order}, psutil, optmi.solvers.formulation
from tests.solvers.test_backends import diet, solve
model, threads = diet(), psutil.Process().num_threads()
first = solve(model, "highs").objective
assert psutil.Process().num_threads() == threads
print(first, scipy.optimize.linprog([1], bounds=(2, 3)).fun, solve(model, "highs").objective)
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert [float(word) for word in printed.split()] == pytest.approx([13, 2, 13])


@pytest.mark.slow
def test_highs_runs_after_other_code_sized_its_thread_pool():
    code = """
import highspy
from tests.solvers.test_backends import diet, solve
theirs = highspy.Highs()
theirs.setOptionValue("threads", 3)
theirs.addVar(0, 1)
theirs.run()
assert solve(diet(), "highs").objective == 13
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


@pytest.mark.parametrize(
    ("solver", "option", "hint"),
    [
        ("highs", "time_limt", "time_limit"),
        ("ipopt", "max_itr", "max_iter"),
        ("slsqp", "max_iter", "maxiter"),
    ],
)
def test_an_unknown_option_names_what_would_work(solver, option, hint):
    with pytest.raises(optmi.InputError, match=hint):
        optmi.Solver(solver, **{option: 3})


def test_missing_and_misspelt_solvers(monkeypatch):
    with pytest.raises(optmi.SolverError, match="Did you mean 'highs'"):
        optmi.Solver("HIGS")
    with pytest.raises(optmi.SolverError, match="not installed"):
        optmi.Solver("baron")
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    with pytest.raises(optmi.SolverError, match="pip install cyipopt"):
        optmi.Solver("cyipopt")


@pytest.mark.parametrize("name", ["glpk", "appsi_highs"])
def test_a_pyomo_solver_object(name, need):
    assert solve(diet(), pyo.SolverFactory(need(name))).objective == pytest.approx(13)


@pytest.mark.parametrize("solver", ["sqp", "slsqp"])
def test_a_model_of_many_named_expressions_has_the_same_derivatives(solver):
    """These are differentiated stage by stage, and Ipopt's in one piece."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(6), initialize=0)
    m.index_ = pyo.Expression(range(60), rule=lambda m, j: sum(float(rng.normal()) * x for x in m.x.values()))
    m.term = pyo.Expression(range(60), rule=lambda m, j: pyo.exp(m.index_[j] / 4 + m.index_[j // 2] / 8))
    m.total = pyo.Expression(expr=sum(m.term.values()))
    m.rows = pyo.Constraint(range(5), rule=lambda m, j: m.term[j] + m.total / 100 <= 1.5)
    m.f = pyo.Objective(expr=pyo.log(m.total) + m.x[0] / 10)
    found, expected = (optmi.Formulation("demo", m).solve(each) for each in (solver, "ipopt"))
    assert found.objective == pytest.approx(expected.objective, abs=1e-7)

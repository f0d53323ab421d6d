"""What a compiled re-solve costs, beside a hand-written call to the same solver and beside Pyomo."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi
import highspy
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import optmi
from benchmarks.harness import Case
from optmi.solvers.backends import ipopt

Run = Callable[[], object]
ROWS, COLUMNS = 48, 9  # the size of the airline index
SLOPES = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))


def levels(solves: int) -> Any:
    return np.random.default_rng(1).normal(size=(solves, ROWS))


def minimax(curved: bool) -> Any:
    """The least largest of level[j] + f(slopes[j] @ x), where f is the identity or adds a square."""
    m = pyo.ConcreteModel()
    m.level = pyo.Param(range(ROWS), mutable=True, initialize=0.0)
    m.x, m.top = pyo.Var(range(COLUMNS), bounds=(-5, 5), initialize=0), pyo.Var(initialize=5)
    m.index_ = pyo.Expression(
        range(ROWS), rule=lambda m, j: sum(a * m.x[i] for i, a in enumerate(SLOPES[j].tolist()))
    )
    m.rows = pyo.Constraint(
        range(ROWS),
        rule=lambda m, j: m.index_[j] + (0.1 * m.index_[j] ** 2 if curved else 0) - m.top <= -m.level[j],
    )
    m.objective = pyo.Objective(expr=m.top)
    return m


def compiled(solver: str, solves: int, curved: bool = True) -> Run:
    program = optmi.Solver(solver).compile(minimax(curved))
    return lambda: [program.solve({"level": level}, {}).objective for level in levels(solves)]


def through_pyomo(solves: int) -> Run:
    """Pyomo's persistent interface to HiGHS, which is its fastest."""
    model, solver = minimax(False), pyo.SolverFactory("appsi_highs")

    def once(level: Any) -> float:
        model.level.store_values(dict(enumerate(level.tolist())))
        solver.solve(model)
        return float(model.top.value)

    return lambda: [once(level) for level in levels(solves)]


def highs_by_hand(solves: int, warm: bool) -> Run:
    """Without ``warm`` it forgets the last basis, as optmi does so that no draw depends on the one before it."""
    highs, rows, free = highspy.Highs(), np.arange(ROWS, dtype=np.int32), np.full(ROWS, -np.inf)
    for name, value in {"output_flag": False, "threads": 1, "presolve": "off"}.items():
        highs.setOptionValue(name, value)
    highs.addVars(COLUMNS + 1, np.array([-5.0] * COLUMNS + [-np.inf]), np.array([5.0] * COLUMNS + [np.inf]))
    highs.changeColCost(COLUMNS, 1.0)
    for row in SLOPES:
        highs.addRow(-np.inf, 0.0, COLUMNS + 1, rows[: COLUMNS + 1], np.append(row, -1.0))

    def once(level: Any) -> Any:
        if not warm:
            highs.clearSolver()
        highs.changeRowsBounds(ROWS, rows, free, -level)
        highs.run()
        return highs.getModelStatus(), highs.getObjectiveValue(), np.array(highs.getSolution().col_value)

    return lambda: [once(level) for level in levels(solves)]


def ipopt_by_hand(solves: int) -> Run:
    x = casadi.SX.sym("x", COLUMNS + 1)
    index = SLOPES @ x[:-1]
    problem = {"x": x, "f": x[-1], "g": index + 0.1 * index**2 - x[-1]}
    solver = casadi.nlpsol(
        "by_hand", "ipopt", problem, {"print_time": False, "ipopt": ipopt.OPTIONS | ipopt.UNSCALED}
    )
    start, upper = np.append(np.zeros(COLUMNS), 5), np.append(np.full(COLUMNS, 5), np.inf)
    return lambda: [solver(x0=start, lbx=-upper, ubx=upper, ubg=-level)["f"] for level in levels(solves)]


def slsqp_by_hand(solves: int) -> Run:
    start, gradient = np.append(np.zeros(COLUMNS), 5), np.eye(COLUMNS + 1)[-1]

    def once(level: Any) -> float:
        rows = {
            "type": "ineq",
            "fun": lambda x: x[-1] - level - (index := SLOPES @ x[:-1]) - 0.1 * index**2,
            "jac": lambda x: np.column_stack([-(1 + 0.2 * SLOPES @ x[:-1])[:, None] * SLOPES, np.ones(ROWS)]),
        }
        bounds = [(-5, 5)] * COLUMNS + [(None, None)]
        options = {"method": "SLSQP", "bounds": bounds, "constraints": rows, "tol": 1e-9}
        return float(minimize(lambda x: x[-1], start, jac=lambda x: gradient, **options).fun)

    return lambda: [once(level) for level in levels(solves)]


def case(label: str, setup: Callable[..., Run], *arguments: Any, others: tuple[Case, ...] = ()) -> Case:
    return Case(label, operator.call, partial(setup, *arguments), others)


BY_SCIPY = (case("SciPy's SLSQP by hand", slsqp_by_hand, 100),)
GROUPS = {
    "Back ends": [
        case("1,000 LPs, highs", compiled, "highs", 1000, False, others=(
            case("highspy by hand", highs_by_hand, 1000, False),
            case("from the last basis", highs_by_hand, 1000, True),
            case("through Pyomo", through_pyomo, 1000),
        )),
        case("100 NLPs, ipopt", compiled, "ipopt", 100, others=(case("CasADi by hand", ipopt_by_hand, 100),)),
        *(case(f"100 NLPs, {name}", compiled, name, 100, others=BY_SCIPY) for name in ("slsqp", "sqp")),
    ]
}  # fmt: skip

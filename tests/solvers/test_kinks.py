"""Pyomo's abs and Expr_if, in which kinks are written, on every route to a non-linear solver."""

import math

import pyomo.environ as pyo
import pytest

import optmi

# Each is minimised over x in [-3, 3] from x = 2.5: the function, and its minimiser in closed form.
KINKED = {
    "abs": (lambda m: (m.x - 2) ** 2 + abs(m.x), 1.5),
    "abs of a Param": (lambda m: (m.x - abs(m.p)) ** 2, 2.0),
    "if": (lambda m: (m.x + 1) ** 2 + pyo.Expr_if(m.x <= 0, m.x**2, 3 * m.x**2), -0.5),
    "if between": (lambda m: m.x**2 - pyo.Expr_if(pyo.inequality(0, m.x, 4), m.x, 0), 0.5),
    "if equal": (lambda m: pyo.Expr_if(m.x == 9, m.x**2, (m.x - 1) ** 2), 1.0),
    "if strictly": (lambda m: pyo.Expr_if(m.p < -2, m.x**2, (m.x - 1) ** 2), 1.0),
    "undefined where not taken": (
        lambda m: pyo.Expr_if(m.x >= 0, pyo.exp(m.x) - 2 * m.x, pyo.sqrt(-m.x) + 1),
        math.log(2),
    ),
}


@pytest.mark.parametrize("solver", ["ipopt", "sqp", "slsqp", "pounce"])
@pytest.mark.parametrize("name", KINKED)
def test_a_kinked_objective_has_its_closed_form(name, solver, need):
    objective, minimiser = KINKED[name]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3), initialize=2.5)
    m.p = pyo.Param(mutable=True, initialize=-2)
    m.objective = pyo.Objective(expr=objective(m))
    found = optmi.Solver(need(solver)).compile(m).solve({}, {})
    assert found.arrays["x"] == pytest.approx([minimiser], abs=1e-4), found

"""Pyomo expressions as CasADi graphs: values against Pyomo's own, and Jacobians against differences of those."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import optmi
from optmi.solvers.reading.graph import Graph

FUNCTIONS = "exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"


def model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=dict(enumerate([0.3, 0.55, -0.8, 1.7])))
    m.p, m.held = pyo.Param(initialize=1.25, mutable=True), pyo.Var(initialize=2.5)
    m.held.fix()
    return m


def assert_is_pyomos(m, expressions):
    x, p = casadi.SX.sym("x", len(m.x)), casadi.SX.sym("p")
    leaves = {id(each): at for at, each in enumerate([*m.x.values(), m.p])}
    graph, point = Graph(expressions, leaves, casadi.vertcat(x, p)), np.array([v.value for v in m.x.values()])
    compiled = casadi.Function("f", [x, p], [graph.values, *graph.linearisation(x)])
    plain, staged, jacobian = map(np.array, compiled(point, m.p.value))

    def values(at):
        m.x.set_values(dict(enumerate(at.tolist())))
        return np.array([pyo.value(each) for each in expressions], dtype=float)

    slopes = [(values(point + step) - values(point - step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]
    for found in (plain, staged):
        assert found[:, 0] == pytest.approx(values(point), rel=1e-12)
    assert jacobian == pytest.approx(np.transpose(slopes), rel=1e-6, abs=1e-7)


def test_every_operation():
    m = model()
    a, b, c, d = m.x.values()
    functions = [getattr(pyo, name)(a * b) for name in (*FUNCTIONS, "asinh", "atanh")]
    conditions = a <= b, a >= b, a < b, a == b, pyo.inequality(c, a, d), pyo.inequality(c, d, a, strict=True)
    cases = [pyo.Expr_if(condition, a * d, c / b) for condition in conditions]
    others = [pyo.acosh(d), -c * a, -(a + c), abs(c), a**d, c**3, m.p**a, m.held * a, a + b + c + d + m.p]
    assert_is_pyomos(m, [*functions, *cases, *others, MaxExpression([a, b, c]), MinExpression([a, b, c])])


@pytest.mark.parametrize("only", ["a number", "a Param", "a variable", "one expression twice"])
def test_results_that_take_no_step_of_their_own(only):
    m = model()
    twice = [m.x[0] * m.x[1], m.x[0] * m.x[1]]
    assert_is_pyomos(m, {"a number": [2.0], "a Param": [m.p], "a variable": [m.x[2]]}.get(only, twice))


@pytest.mark.parametrize("seed", range(10))
def test_parts_that_are_shared_at_random(seed):
    """Some are named, and some are results as well as inputs."""
    m, rng = model(), np.random.default_rng(seed)
    m.named, parts = pyo.Expression(pyo.Any), [*m.x.values(), m.p]
    for at in range(25):
        a, b, c = (parts[index] for index in rng.integers(len(parts), size=3))
        part = [pyo.sin(a * b), a + b - 0.5 * c, a / (2 + b * b), pyo.tanh(a) * m.p][rng.integers(4)]
        if rng.random() < 0.3:
            m.named[at] = part
            part = m.named[at]
        parts.append(part)
    assert_is_pyomos(m, [parts[index] for index in rng.integers(len(parts), size=8)])


def test_a_function_that_it_lacks_is_named():
    m = model()
    with pytest.raises(optmi.SolverError, match="cannot compile Pyomo's 'floor'"):
        Graph([pyo.floor(m.x[0])], {id(m.x[0]): 0}, casadi.SX.sym("x"))

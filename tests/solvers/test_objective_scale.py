import pyomo.environ as pyo
import pytest

import optmi


@pytest.mark.parametrize("solver", ["highs", "ipopt", "sqp", "slsqp"])
def test_a_tiny_objective_is_solved_in_its_own_unit(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.0)
    m.cap = pyo.Constraint(expr=m.x <= 2)
    m.gain = pyo.Objective(expr=-1e-14 * (m.x - 3) ** 2, sense=pyo.maximize)
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.gain] = 1e14
    found = optmi.Formulation("tiny", m).solve(solver)
    assert found.values["x"] == pytest.approx(2)
    assert found.objective * 1e14 == pytest.approx(-1)
    if "sqp" not in solver:
        assert found.duals["cap"][0] * 1e14 == pytest.approx(2)

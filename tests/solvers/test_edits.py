"""An edit is obeyed or refused with a remedy that works, and "optimal" is never a saddle point."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec

import optmi
from optmi.solvers.reading.smooth import SmoothProgram
from tests.solvers import catalogue, readers
from tests.solvers.test_backends import SMOOTH


def distance():
    """The least of |x - 1|, which is the distance from 1 to whatever an edit leaves for x."""
    m = pyo.ConcreteModel()
    m.x, m.gap = pyo.Var(["only"], bounds=(-9, 9)), pyo.Var(bounds=(0, 20))
    m.sides = pyo.Constraint([-1, 1], rule=lambda m, sign: sign * (m.x["only"] - 1) <= m.gap)
    m.least = pyo.Objective(expr=m.gap)
    return optmi.Formulation("distance", m), m, m.x["only"]


def either(m, x):
    m.edit = gdp.Disjunction(expr=[[x <= -4], [x >= 3]])
    return "gdp.bigm"


def complement(m, x):
    m.slack = pyo.Var(bounds=(1, 2))
    m.edit = mpec.Complementarity(expr=mpec.complements(x >= 3, m.slack >= 0))
    return "mpec.simple_nonlinear"


@pytest.mark.parametrize("edit", [either, complement])
def test_a_modelling_extension_is_refused_until_pyomo_has_transformed_it(edit, tmp_path):
    program, m, x = distance()
    transformation = edit(m, x)
    attempts = [
        lambda s=solver: program.solve(s) for solver in ("auto", "highs", "ipopt", "sqp", "appsi_highs")
    ]
    for attempt in [
        *attempts,
        lambda: program.write(tmp_path / "m.lp"),
        lambda: program.write(tmp_path / "m.nl"),
    ]:
        with pytest.raises(optmi.SolverError, match=transformation):
            attempt()
    pyo.TransformationFactory(transformation).apply_to(m)
    assert program.solve().values["x[only]"] == pytest.approx(3, abs=1e-6)
    if program.kind == "MILP":
        program.write(tmp_path / "m.lp")
        assert readers.highs(tmp_path / "m.lp")[0] == pytest.approx(2)


def test_a_component_that_we_do_not_know_is_refused():
    program, m, _ = distance()
    m.time = dae.ContinuousSet(bounds=(0, 1))
    with pytest.raises(optmi.SolverError, match="ContinuousSet 'time'"):
        program.solve()
    del m.time
    m.flag = pyo.BooleanVar()
    m.rule_ = pyo.LogicalConstraint(expr=~m.flag)
    with pytest.raises(optmi.SolverError, match="LogicalConstraint 'rule_'"):
        program.solve()


@pytest.mark.parametrize("values", [[-4, 3, 8], [-2, 3], [-0.5, 0.5, 1.5]])
def test_a_domain_with_gaps_is_refused(values, tmp_path):
    program, m, x = distance()
    m.allowed = pyo.Set(initialize=values)
    x.domain = m.allowed
    for attempt in (program.solve, lambda: program.write(tmp_path / "m.mps")):
        with pytest.raises(optmi.SolverError, match=r"domain of x\[only\]"):
            attempt()


def test_a_domain_that_is_a_run_of_integers_is_obeyed():
    program, m, x = distance()
    m.allowed = pyo.Set(initialize=[3, 4, 5])
    x.domain = m.allowed
    assert program.solve().objective == pytest.approx(2)


@pytest.mark.parametrize("solver", ["highs", "ipopt", "sqp", "appsi_highs"])
def test_references_and_blocks_are_obeyed(solver):
    program, m, _ = distance()
    m.part = pyo.Block()
    m.part.floor = pyo.Param([0], mutable=True, initialize=3)
    m.same_x, m.same_floor = pyo.Reference(m.x[:]), pyo.Reference(m.part.floor[:])
    m.part.row = pyo.Constraint(expr=m.same_x["only"] >= m.same_floor[0])
    m.same_row = pyo.Reference(m.part.row)
    assert program.solve(solver).values == pytest.approx({"x[only]": 3, "gap": 2})


@pytest.mark.parametrize(("level", "gap"), [(1, 2), (2, 0.5)])
def test_an_ordered_set_goes_to_a_solver_that_takes_it(level, gap, need, tmp_path):
    program, m, x = distance()
    m.share = pyo.Var(range(3), bounds=(0, 1))
    m.edit = pyo.SOSConstraint(var=m.share, sos=level, weights={0: 1, 1: 3, 2: 2})
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.link = pyo.Constraint(expr=x == -4 * m.share[0] + 3 * m.share[1] + 9 * m.share[2])
    m.mixed = pyo.Constraint(expr=m.share[0] <= 7.5 / 13)  # next to 9 alone, that reaches down to 1.5
    for solver in ("auto", "ipopt", need("glpk")):
        with pytest.raises(optmi.SolverError, match="solver='cbc'"):
            program.solve(solver)
    assert program.solve(need("cbc")).objective == pytest.approx(gap, abs=1e-6)


def test_an_answer_is_checked_against_an_ordered_set():
    _, m, _ = distance()
    m.share = pyo.Var(range(2), bounds=(0, 1))
    m.edit = pyo.SOSConstraint(var=m.share, sos=1)
    program = SmoothProgram(m, "a solver that passes over it", integers=True)
    found = program.conclude(program.instance({}, {}), "optimal", np.array([1, 0, 0.25, 0.75]), "")
    assert (found.status, found.violation) == ("failed", 0.25)


def test_a_second_objective_and_a_bad_scale_are_refused(tmp_path):
    program, m, x = distance()
    m.other = pyo.Objective(expr=x)
    with pytest.raises(optmi.InputError, match="2 active objectives"):
        program.write(tmp_path / "m.nl")
    m.other.deactivate()
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.least] = -1
    with pytest.raises(optmi.InputError, match="positive"):
        program.solve()


def test_a_new_objective_does_not_inherit_the_old_ones_unit():
    program, m, x = distance()
    m.scaling_factor = pyo.Suffix()
    m.scaling_factor[m.least] = 1e-12
    m.least.expr = -x
    assert program.solve().objective == pytest.approx(-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", catalogue.FAMILIES)
def test_a_special_solver_obeys_each_param_or_says_that_it_cannot(family):
    rng, compared = np.random.default_rng(0), 0
    for original in catalogue.formulations(family, 1.0):
        names = [each.name for each in original.model.component_objects(pyo.Param) if each.mutable]
        for name in names if original._specials else []:
            program = dataclasses.replace(original, model=original.model.clone())
            for member in program.model.find_component(name).values():
                member.value = member.value * rng.uniform(1.05, 1.2) + rng.uniform(0.01, 0.02)
            general = program.solve()
            table = optmi.compare_solvers(program, [special.name for special in program._specials])
            for special, objective in table.loc[table["status"] == "optimal", "objective"].items():
                assert objective == pytest.approx(general.objective, rel=1e-5), (program.name, name, special)
                compared += 1
    assert compared


SADDLES = {
    "square": (lambda y, z: -(z**2), -1),
    "product": (lambda y, z: y * z, -1),
    "cube": (lambda y, z: z**3, -1),
    "fourth power": (lambda y, z: -(z**4), -1),
    "hilltop": (lambda y, z: pyo.cos(2 * z), np.cos(2)),
}


def with_saddle(term, size=1.0):
    program, m, _ = distance()
    m.y, m.z = (pyo.Var(bounds=(-size, size), initialize=0) for _ in range(2))
    m.least.expr = m.gap + term(m.y / size, m.z / size)
    return program


@pytest.mark.parametrize("solver", ["auto", *SMOOTH])
@pytest.mark.parametrize("shape", SADDLES)
def test_a_solver_that_starts_on_a_saddle_gets_off_it(shape, solver, need):
    term, least = SADDLES[shape]
    found = with_saddle(term).solve(solver if solver == "auto" else need(solver))
    assert found.objective == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_a_saddle_of_a_maximum_in_other_units(size):
    program = with_saddle(SADDLES["square"][0], size)
    program.model.least.expr, program.model.least.sense = -program.model.least.expr, pyo.maximize
    assert program.solve("sqp").objective == pytest.approx(1, abs=1e-6)


def test_the_farthest_point_of_a_circle_is_not_the_nearest():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(initialize=0)
    m.circle, m.left = pyo.Constraint(expr=m.x**2 + m.y**2 == 1), pyo.Objective(expr=m.x)
    assert optmi.Formulation("circle", m).solve().objective == pytest.approx(-1)


def test_a_solver_that_cannot_leave_a_saddle_fails():
    found = with_saddle(SADDLES["square"][0]).solve(optmi.Solver("slsqp", ftol=1e3))
    assert found.status == "failed" and "no optimum" in found.message


def test_a_true_local_minimum_is_left_alone():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.wells = pyo.Objective(expr=3 * m.x**4 + 4 * m.x**3 - 12 * m.x**2)  # -5 at 1, and -32 at -2
    found = optmi.Formulation("wells", m).solve()
    assert found.objective == pytest.approx(-5) and "new start" not in found.message

"""A file gives our solution in other people's programs, and ``write`` says what it had to change."""

import json
import pickle
import warnings

import highspy
import pyomo.environ as pyo
import pytest

import optmi
from optmi.solvers.reading.layout import label
from tests.solvers import catalogue, readers
from tests.solvers.test_backends import diet
from tests.solvers.test_formulation import NAMES, named_model

pytestmark = pytest.mark.filterwarnings("ignore:.*was restated")


@pytest.fixture(params=readers.TAKES, ids=lambda reader: reader.__name__)
def reader(request, installed):
    if request.param is not readers.highs:
        installed(request.param.__name__)
    return request.param


def scored(model, values):
    """The objective and the worst violation at a point, by Pyomo's own arithmetic on the model as the user has it."""
    model = model.clone()
    for variable in model.component_data_objects(pyo.Var):
        variable.set_value(values.get(label(variable), variable.value), skip_validation=True)
    rows = [
        row
        for row in model.component_data_objects(pyo.Constraint, active=True)
        if row.has_lb() or row.has_ub()
    ]
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    return pyo.value(objective), max([0, *(-row.slack() / max(abs(pyo.value(row.body)), 1) for row in rows)])


def solved(program, reader, folder):
    """For each format that the reader takes, the objective and the variables in the model's own terms."""
    for ending in readers.endings(reader, program.kind):
        written = program.write(folder / f"model{ending}")
        if reader is readers.scip and "\no37\n" in (folder / f"model{ending}").read_text():
            continue  # SCIP has no tanh
        objective, columns = reader(folder / f"model{ending}")
        yield objective / written.objective_factor, written.restore(columns), written


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e6])
@pytest.mark.parametrize(
    ("family", "reader"),
    [
        (family, reader)
        for family in catalogue.FAMILIES
        for reader in readers.TAKES
        if any(readers.endings(reader, kind) for kind in catalogue.CLASSES.get(family, ["LP"]))
    ],
)
def test_every_formulation_gives_our_solution(family, unit, reader, installed, tmp_path):
    if reader is not readers.highs:
        installed(reader.__name__)
    programs = [each for each in catalogue.formulations(family, unit) if readers.endings(reader, each.kind)]
    assert programs
    for program in programs:
        ours = program.solve().objective
        for objective, values, written in solved(program, reader, tmp_path):
            tolerance = 2e-6 / abs(written.objective_factor)  # the readers' own are absolute
            assert tolerance < abs(ours) / 100 or program.name == "relaxation"
            recomputed, violation = scored(program.model, values)
            # Ipopt relaxes each bound a little, and a projection prices its excess in the thousands.
            assert [objective, recomputed] == pytest.approx([ours] * 2, rel=1e-4, abs=tolerance), program
            # SCIP takes 1e-9 for zero, which is a thousandth of a step for a variable near 1e-6.
            assert violation < (1e-3 if reader is readers.scip and unit < 1 else 1e-5), program


def test_any_name_maps_back(reader, tmp_path):
    model = named_model()
    model.long = pyo.Var(["é" * 900], bounds=(2, 3))
    model.total.expr += model.long["é" * 900]
    expected = {f"theta[{name}]": at for at, name in enumerate(NAMES)} | {f"long[{'é' * 900}]": 2}
    for objective, values, _ in solved(optmi.Formulation("demo", model), reader, tmp_path):
        assert objective == pytest.approx(31.5, abs=1e-5)
        assert {name: values[name] for name in expected} == pytest.approx(expected, abs=1e-5)


def awkward(m):
    """Each kind of bound and row, with a maximum of 4 - 7 + 2 + 1.5 + 9 + 100."""
    m.x = pyo.Var(range(3), bounds=lambda m, j: [(None, 4), (None, -7), (None, None)][j])
    m.band = pyo.Constraint(expr=(-1, m.x[2] + 1, 3))
    m.unlisted, m.unused = pyo.Var(bounds=(-2, 1.5)), pyo.Var(bounds=(1, 2))
    m.held = pyo.Var(bounds=(0, 1))
    m.held.fix(9, skip_validation=True)
    m.true = pyo.Constraint(expr=m.held >= 1)
    m.cap = pyo.Param(mutable=True, initialize=float("inf"))
    m.off = pyo.Constraint(expr=m.x[0] <= m.cap)
    m.gain = pyo.Objective(expr=sum(m.x.values()) + m.unlisted + m.held + 100, sense=pyo.maximize)
    return 109.5


def no_rows(m):
    m.x = pyo.Var(bounds=(2, 3))
    m.cost = pyo.Objective(expr=m.x)
    return 2


def integers(m):
    m.x = pyo.Var(range(3), within=pyo.Integers, bounds=lambda m, j: [(0, 2.5), (None, None), (0, None)][j])
    m.on = pyo.Var(within=pyo.Binary)
    m.rows = pyo.Constraint(range(2), rule=lambda m, j: [m.x[1] <= -3.5, m.x[2] + m.on <= 7.5][j])
    m.gain = pyo.Objective(expr=sum(m.x.values()) + 2 * m.on, sense=pyo.maximize)
    return 2 - 4 + 6 + 2


def concave(m):
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var()
    m.line = pyo.Constraint(expr=m.x + m.y == 3)
    m.gain = pyo.Objective(expr=-((m.x - 1) ** 2) - m.y**2 - m.x * m.y, sense=pyo.maximize)
    return -3.75


def switched_off(m):
    """Common expressions that only an absent row or a product with zero uses."""
    m.x = pyo.Var(range(3), bounds=(0.5, 2), initialize=1)
    m.curve = pyo.Expression(range(3), rule=lambda m, j: pyo.exp(m.x[j]) + m.x[j - 1 if j else 0])
    m.cap, m.zero = pyo.Param(mutable=True, initialize=float("inf")), pyo.Param(mutable=True, initialize=0)
    m.off = pyo.Constraint(expr=m.curve[1] ** 2 <= m.cap)
    m.on = pyo.Constraint(expr=m.curve[2] * m.zero * m.x[1] + m.curve[0] ** 2 + m.x[0] ** 2 <= 100)
    m.cost = pyo.Objective(expr=m.x[0] + m.zero * pyo.log(m.curve[2]))
    return 0.5


def tiny_gain(m):
    m.x = pyo.Var(range(2), bounds=(0, None))
    m.budget = pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
    m.gain = pyo.Objective(expr=1e-12 * m.x[0] + 2e-12 * m.x[1], sense=pyo.maximize)
    return 2e-12


@pytest.mark.parametrize("fill", [awkward, no_rows, integers, concave, switched_off, tiny_gain])
def test_programs_with_a_known_optimum(fill, reader, tmp_path):
    model = pyo.ConcreteModel()
    expected = pytest.approx(fill(model), rel=1e-5, abs=0)
    program = optmi.Formulation("demo", model)
    assert program.solve().objective == expected
    for objective, *_ in solved(program, reader, tmp_path):
        assert objective == expected


def test_a_change_is_reported_in_the_result_the_file_and_a_warning(tmp_path):
    model = pyo.ConcreteModel()
    tiny_gain(model)
    with pytest.warns(optmi.OptmiWarning, match="maximum is a minimum"):
        written = optmi.Formulation("demo", model).write(tmp_path / "model.mps")
    assert written.objective_factor == -1e12
    assert written.notes[0] in (tmp_path / "model.mps").read_text()
    assert model.gain.sense == pyo.maximize and model.component("scaling_factor") is None
    assert pickle.loads(pickle.dumps(written)).objective_factor == -1e12


@pytest.mark.parametrize("ending", [".lp", ".mps", ".nl"])
def test_an_ordinary_model_is_written_as_it_is(ending, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        written = optmi.Formulation("demo", diet()).write(tmp_path / f"model{ending}")
    assert (written.objective_factor, written.rescaled, written.notes) == (1, {}, ())
    assert isinstance(written, dict) and json.loads(json.dumps(written)) == written


@pytest.mark.parametrize(("unit", "kept"), [(1e-6, True), (1e6, False)])
def test_a_column_has_a_variables_name_only_if_it_has_its_value(unit, kept, tmp_path):
    if kept and (highspy.HIGHS_VERSION_MAJOR, highspy.HIGHS_VERSION_MINOR) <= (1, 11):
        pytest.skip("this HiGHS ends a QP that has such small values with a solve error")
    expected = catalogue.formulations("linear GMM", 1.0)[0].solve("closed-form").values["theta[e]"] * unit
    written = catalogue.formulations("linear GMM", unit)[0].write(tmp_path / "model.lp")
    columns = readers.highs(tmp_path / "model.lp")[1]
    by_name = {written[column]: value for column, value in columns.items()}
    assert by_name.get("theta[e]") == (pytest.approx(expected, rel=1e-6) if kept else None)
    assert written.restore(columns)["theta[e]"] == pytest.approx(expected, rel=1e-6)
    assert bool(written.notes) != kept


@pytest.mark.parametrize("solver", ["glpk", "cbc", "appsi_highs", "pounce"])
@pytest.mark.parametrize("family", ["affine inequalities", "sensitivity"])
def test_pyomos_solvers_do_not_see_the_units_either(family, solver, need):
    tried = 0
    for usual, small in zip(catalogue.formulations(family, 1.0), catalogue.formulations(family, 1e-9)):
        if small.kind in (("NLP",) if solver == "pounce" else ("LP", "MILP")) and small.name != "relaxation":
            in_units = dict.fromkeys(("projection", "node", "linear-bound", "modulus", "worst-bias"), 1)
            power = (in_units | {"bias-variance": 2}).get(small.name, 0)
            found, tried = small.solve(need(solver)).objective, tried + 1
            assert found / 1e-9**power == pytest.approx(usual.solve().objective, rel=1e-4), small
    assert tried


def test_pyomos_ipopt_takes_rows_that_are_switched_off(installed):
    installed("ipopt")
    model = pyo.ConcreteModel()
    expected = switched_off(model)
    compiled = optmi.Solver(pyo.SolverFactory("ipopt")).compile(model)
    assert compiled.solve({}, {}).objective == pytest.approx(expected)
    assert compiled.solve({"cap": 1}, {}).status == "infeasible"

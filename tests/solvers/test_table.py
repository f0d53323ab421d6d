"""The table of formulations in solvers.md says what the code does."""

import math
import re
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import optmi
from optmi.solvers.catalogue import GMM, INEQUALITIES, LINEAR, SENSITIVITY, TRANSPORT
from optmi.solvers.choice import BUILT_IN
from tests.gmm import plain_gmm
from tests.sensitivity import problems
from tests.solvers import catalogue
from tests.transport import plain

ENTRIES = {**INEQUALITIES, **GMM, **LINEAR, **SENSITIVITY, **TRANSPORT}


@pytest.fixture(scope="module")
def table():
    """Each formulation's classes, and the special-purpose solvers that its row quotes."""
    manual = (Path(__file__).parents[2] / "solvers.md").read_text(encoding="utf-8")
    rows = manual.split("| Formulation | Class |")[1].split("\n\n")[0].splitlines()[2:]
    listed, classes = {}, set()
    for names, kinds, auto in (row.split("|")[1:4] for row in rows):
        classes = set(re.findall(r"\b[A-Z]*[LQ]P\b", kinds)) or classes  # or "The same"
        specials = set(re.findall('`"(.*?)"`', auto)) - set(BUILT_IN)
        listed |= dict.fromkeys(re.findall("`(.*?)`", names), (classes, specials))
    return listed


def test_the_names_and_special_solvers_are_the_catalogues(table):
    listed = {name: specials for name, (_, specials) in table.items()}
    assert listed == {name: set(entry.specials) for name, entry in ENTRIES.items()}


def test_the_classes_are_those_of_the_built_models(table):
    found = {}
    for family in catalogue.FAMILIES:
        for program in catalogue.formulations(family, 1.0):
            found.setdefault(program.name, set()).add(program.kind)
    assert found == {name: classes for name, (classes, _) in table.items()}


def test_auto_runs_every_special_solver_and_builds_no_model(table, monkeypatch):
    def refuse(*args, **options):
        pytest.fail("A Pyomo model was built.")

    monkeypatch.setattr(pyo.ConcreteModel, "__init__", refuse)
    s = problems.sensitivity(problems.inputs(0))
    for p in (1, 2, math.inf):
        ball = optmi.NormBall(problems.directions(0), 0.4, p)
        s.optimal(ball), s.modulus(ball, 2), s.j_test(ball)

    frame = plain_gmm.simulated(60)
    linear = optmi.GMM.from_formula(plain_gmm.FORMULA, frame).fit()
    means = optmi.MomentInequalities(
        lambda w, theta: [theta["mu"] - w["y"], w["y"] ** 2 - theta["mu"]], frame, {"mu": (-3, 3)}
    )
    results = [
        s,
        optmi.models.event_study([0.1, 0.2, 1], np.eye(3) / 50, 2).test(0, method="rcc"),
        linear.bootstrap(draws=20, method="brown-newey"),
        optmi.GMM(plain_gmm.exponential, frame, plain_gmm.START).fit(),
        means.fit(draws=40).test([0], method="gms", statistic="qlr"),
        means.fit().test([0], method="gcc"),
        optmi.models.interval_regressor(plain.interval_data(20), discrepancy="oty").fit(draws=39).test(0.4),
        plain.game(plain.game_data(30, sizes=3)).fit(draws=39).test(-2),
    ]
    assert all(0 < test.pvalue <= 1 for test in results[-2:])  # reading it solves the draws
    ran = {tuple(row) for each in results for row in each.solves.table[["formulation", "solver"]].to_numpy()}
    specials = {(name, solver) for name, (_, specials) in table.items() for solver in specials}
    # Those two need the best fit first, which is a Pyomo model.
    assert ran == {each for each in specials if each[1] != "grid" and each[0] != "calibration"}

"""Formulations, summaries, plots and the example."""

import json
import math
import pickle
import runpy
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import optmi
from tests import elsewhere
from tests.sensitivity.problems import NORMS, directions, inputs, sensitivity

NAMES = ["a b", "é", "<b>", "x\ny", "$1_%", "e1", "end"]
B = pd.DataFrame(directions(0), NAMES, ["z 1", "z,2", "<z>", "ü"])


def analysis(**options):
    return sensitivity(inputs(0), moments=pd.Series(inputs(0)["moments"], NAMES), **options)


def signed(gamma):
    return [*(each >= 0 for each in gamma.values()), sum(gamma.values()) <= 2]


def reported(s, ball, name):
    if name == "modulus":
        return s.modulus(ball, 1.6448536269514722 + 0.8416212335729143)
    if name == "noncentrality":
        return s.j_test(ball).noncentrality
    return s.optimal(ball).std_error ** 2 if name == "bias-variance" else s.optimal(ball).bias_range[1]


@pytest.mark.filterwarnings("ignore:.*was restated")
@pytest.mark.parametrize("name", ["modulus", "bias-variance", "noncentrality", "worst-bias"])
@pytest.mark.parametrize("p", [*NORMS, "own"])
def test_each_formulation_gives_the_reported_number_here_and_elsewhere(name, p, tmp_path, need):
    need("pounce")
    s, ball = analysis(), optmi.ConvexSet(B, signed) if p == "own" else optmi.NormBall(B, 0.4, p)
    assert name in s.formulations
    if (name, p) == ("bias-variance", "own"):
        with pytest.raises(optmi.InputError, match="comes from 'modulus'"):
            s.formulation(name, ball=ball)
        return
    program, expected = s.formulation(name, ball=ball), reported(s, ball, name)
    if program.kind != "NLP" or p in (2, "own"):  # POUNCE is slow to start
        assert elsewhere.objective(program, tmp_path) == pytest.approx(expected, rel=1e-5)
    solvers = optmi.compare_solvers(program, ["highs", "ipopt", "homotopy", "closed-form", "enumeration"])
    ran = solvers[~solvers["status"].isin(["unsuitable", "unavailable"])]
    assert len(ran) >= (1 if p == "own" or name == "worst-bias" else 2)
    assert ran["objective"].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert (ran["violation"] < 1e-7).all()


@pytest.mark.parametrize("bound", [0, 50, math.inf])
@pytest.mark.parametrize("p", NORMS)
def test_the_named_solvers_agree_with_ipopt_at_the_extremes(p, bound):
    s, ball = analysis(), optmi.NormBall(B, bound, p)
    special = "closed-form" if p == 2 or bound == math.inf else "homotopy"
    for name in ("modulus", "bias-variance"):
        program = s.formulation(name, ball=ball)
        for solver in (special, "ipopt"):
            assert program.solve(solver).objective == pytest.approx(reported(s, ball, name), rel=1e-5)


def test_an_edit_is_obeyed_and_leaves_the_analysis_unchanged():
    s, ball = analysis(), optmi.NormBall(directions(0, columns=9), 0.4, math.inf)
    best, program = s.optimal(ball), s.formulation("bias-variance", ball=ball)
    solved = program.solve("highs")
    for name in NAMES:
        assert solved.values[f"k[{name}]"] == pytest.approx(best.weights[name], abs=1e-7)
    program.model.penalty = 3.0
    assert program.solve("homotopy").objective == pytest.approx(program.solve("highs").objective)
    program.model.bias = 0.0
    assert program.solve("homotopy").status == program.solve("highs").status == "infeasible"
    program = s.formulation("bias-variance", ball=ball)
    program.model.k["é"].fix(0)
    assert program.solve().objective > solved.objective
    with pytest.raises(optmi.SolverError, match="edited"):
        program.solve("homotopy")
    assert s.optimal(ball).interval == best.interval


def test_a_named_solver_is_used_or_refused():
    s = analysis(solver="homotopy")
    assert s.optimal(optmi.NormBall(B, 1, 1)).solves.table["solver"].tolist() == ["homotopy"]
    with pytest.raises(optmi.SolverError, match="'closed-form'"):
        s.optimal(optmi.NormBall(B, 1, 2))
    with pytest.raises(optmi.SolverError, match="ConvexSet"):
        s.optimal(optmi.ConvexSet(B, signed))
    mixed = analysis(solver={"modulus": "ipopt"})
    found = mixed.efficiency(optmi.NormBall(B, 1, 1))
    assert found.two_sided == pytest.approx(s.efficiency(optmi.NormBall(B, 1, 1)).two_sided)
    assert dict(mixed.solves.table[["formulation", "solver"]].to_numpy()) == {
        "bias-variance": "homotopy",
        "modulus": "ipopt",
    }


def test_every_result_prints_plots_and_pickles():
    s, ball = analysis(target="<i>$x$"), optmi.NormBall(B, 0.4, 1)
    sets = {("<z>", "l1"): ball, ("<z>", "own"): optmi.ConvexSet(B, signed)}
    results = [
        s.optimal(ball),
        s.optimal(ball, criterion="upper"),
        s.path(ball),
        s.curve(ball),
        s.j_test(ball),
    ]
    results += [s.compare(sets, weight=np.eye(7)), s.compare({"all": ball}), s.efficiency(ball)]
    for result in results:
        assert "<i>" not in result._repr_html_() and "<z>" not in result._repr_html_()
        assert "tabular" in result.summary().as_latex()
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert result.plot().has_data()
    assert "moments: 7" in repr(s) and "'z 1'" in repr(ball)
    compared = results[5]
    assert compared["<z>", "l1", "optimal"].interval == results[0].interval
    assert tuple(compared.conf_int().loc["<z>", "l1", "given weight"]) == s.evaluate(ball, np.eye(7)).interval
    line = next(each for each in results[3].plot().lines if each.get_label() == "Estimate")
    assert line.get_ydata() == pytest.approx(results[3].table["estimate"].to_numpy())


def test_two_workers_give_the_same_intervals():
    s, balls = analysis(), [optmi.NormBall(B, 1, 1), optmi.ConvexSet(B, signed)]
    here = [s.optimal(ball).interval for ball in balls]
    there = joblib.Parallel(2, backend="multiprocessing")(joblib.delayed(s.optimal)(ball) for ball in balls)
    assert [each.interval for each in there] == here


def example(monkeypatch, *arguments):
    folder = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "argv", ["blp.py", *map(str, arguments)])
    runpy.run_path(str(folder / "blp.py"), run_name="__main__")


def test_the_example_runs_without_a_file(monkeypatch, tmp_path, capsys):
    example(monkeypatch, "--figures", tmp_path)
    assert "Table 2" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 4


@pytest.mark.parametrize(
    ("text", "message"), [("{", "not JSON"), ("[]", "needs the keys"), (json.dumps({"n": 1}), "'jacobian'")]
)
def test_the_example_names_what_is_wrong_with_a_file(monkeypatch, tmp_path, text, message):
    (tmp_path / "blp.json").write_text(text, encoding="utf-16")
    with pytest.raises(SystemExit, match=message):
        example(monkeypatch, tmp_path / "blp.json")

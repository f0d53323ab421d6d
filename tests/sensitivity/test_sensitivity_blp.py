"""The paper's application, against the authors' R package and the printed tables."""

import json
import math

import numpy as np
import pandas as pd
import pytest

import optmi

NORMS = [1, 2, math.inf]
TABLE_1 = [
    [9.77, 9.77, 9.77],
    [15.32, 15.32, 15.32],
    [17.00, 17.00, 17.00],
    [2.38, 2.59, 2.59],
    [4.08, 5.22, 5.40],
    [2.04, 2.61, 2.62],
    [2.47, 4.16, 4.4525],  # printed as 6.99, from a local search, as are the two below
    [1.19, 1.72, 1.88],
    [1.02, 1.64, 1.7634],
    [0.48, 1.08, 1.2493],
]
TABLE_2 = [
    [85.9, 85.9, 85.9, 100.0, 100.0, 100.0],
    [90.1, 90.1, 90.1, 99.8, 99.8, 99.8],
    [85.0, 85.0, 85.0, 100.0, 100.0, 100.0],
    [85.4, 85.5, 85.7, 100.0, 100.0, 100.0],
    [94.3, 94.8, 95.3, 95.3, 93.9, 95.3],
    [88.0, 88.6, 89.1, 99.9, 99.7, 99.7],
    [89.5, 89.4, 89.2, 99.1, 98.5, 99.5],
    [95.0, 95.4, 96.4, 97.7, 95.0, 97.3],
    [89.8, 90.3, 90.1, 98.8, 98.2, 99.6],
    [96.3, 97.0, 97.5, 99.0, 99.5, 98.2],
]


@pytest.fixture(scope="module")
def blp(shared):
    return json.loads(shared("blp.json").read_text())


def analysis(blp, solver="auto"):
    keys = ("jacobian", "variance", "gradient", "moments", "estimate", "n")
    return optmi.Sensitivity(**{key: blp[key] for key in keys}, solver=solver)


def ball(blp, name, p):
    B = {column: blp["directions"][column] for column in blp["sets"][name]}
    return optmi.NormBall(B, len(B) ** (1 / p), p)


@pytest.mark.parametrize("solver", ["auto", "highs", "ipopt"])
def test_the_thirty_intervals_match_the_r_package(blp, shared, solver):
    s, rows = analysis(blp, solver), pd.read_csv(shared("blp_intervals.csv"))
    assert len(rows) == 30
    for row in rows.itertuples():
        each = ball(blp, row.set, row.p)
        best, initial = s.optimal(each), s.evaluate(each, weight=blp["weight"])
        found = [best.estimate, best.bias, best.std_error, best.interval[1] - best.estimate]
        found.append(initial.interval[1] - initial.estimate)
        if solver != "ipopt":  # the same solves again, and slow
            found.append(s.optimal(each, criterion="mse").estimate)
        assert found == pytest.approx(row[3 : 3 + len(found)], abs=1e-6)
    assert set(s.solves.table["solver"]) == ({"closed-form", "homotopy"} if solver == "auto" else {solver})
    assert s.solves.failures.empty


def test_table_1(blp):
    s, g = analysis(blp), np.array(blp["moments"])
    statistic = blp["n"] * g @ np.linalg.solve(blp["variance"], g)
    balls = [[ball(blp, name, p) for p in NORMS] for name in blp["sets"]]
    found = np.array([[s.j_test(each, statistic).min_bound / each.bound for each in row] for row in balls])
    assert found == pytest.approx(np.array(TABLE_1), abs=0.005)
    assert found[[6, 8, 9], 2] == pytest.approx([4.4525, 1.7634, 1.2493], abs=1e-4)
    assert s.j_test(balls[0][0]).statistic == pytest.approx(397.76, abs=0.005)


def test_table_2(blp):
    s = analysis(blp)
    found = [[s.efficiency(ball(blp, name, p)) for p in NORMS] for name in blp["sets"]]
    table = [[100 * getattr(e, side) for side in ("two_sided", "one_sided") for e in row] for row in found]
    assert np.array(table) == pytest.approx(np.array(TABLE_2), abs=0.05)


def test_highs_finds_the_corner_that_the_local_search_missed(blp):
    for name, exact in (("All S/R", 4.4525), ("All excluded", 1.2493)):
        found = analysis(blp, "highs").j_test(ball(blp, name, math.inf), 404.68)
        assert found.min_bound == pytest.approx(exact, abs=1e-4)
        assert found.solves.table["solver"].tolist() == ["highs"]


def test_breakdown_finds_a_null_that_is_covered_only_for_a_while(blp):
    s, each = analysis(blp), ball(blp, "All excluded", 2)
    grid = s.curve(each, np.linspace(0, 2 * each.bound, 400)).table
    for null in (0.28, 0.4, 0.6):
        covered = grid.index[(grid["lower"] <= null) & (null <= grid["upper"])]
        found = s.breakdown(each, null)
        assert min(abs(end - null) for end in s.optimal(each.with_bound(found)).interval) < 1e-7
        assert not (covered < found).any()
        assert not len(covered) or found > covered[0] - grid.index[1]

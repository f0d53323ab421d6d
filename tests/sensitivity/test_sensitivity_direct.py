"""A target that depends on c, and the inputs that an analysis hands back."""

import math

import numpy as np
import pytest
from scipy import optimize

import optmi
from tests.sensitivity import problems

DUAL = {1: np.inf, 2: 2, math.inf: 1}


def with_direct(**options):
    given = problems.inputs(0)
    d = np.random.default_rng(1).normal(size=len(given["moments"])) / 5
    return problems.sensitivity(given, direct=d, **options), given, d, np.asarray(problems.directions(0))


@pytest.mark.parametrize("bound", [0, 1, 100, math.inf])
def test_a_mean_has_its_usual_interval_whatever_the_moment_is(bound):
    s = optmi.Sensitivity(
        jacobian=[[1]], variance=[[4]], gradient=[1], moments=[0], estimate=3, n=100, direct=[-1]
    )
    assert s.optimal(optmi.NormBall([1], bound)).interval == pytest.approx((3 - 0.391993, 3 + 0.391993))


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize("p", DUAL)
def test_the_least_mean_squared_error_is_that_of_a_plain_search(p, solver):
    s, given, d, B = with_direct(solver=solver)
    G, V, H = (np.asarray(given[name]) for name in ("jacobian", "variance", "gradient"))
    found = s.optimal(optmi.NormBall(B, 0.4, p), criterion="mse")

    def risk(k):
        return k @ V @ k + (0.4 * np.linalg.norm(B.T @ (k - d), DUAL[p])) ** 2

    k, regular = found.weights.to_numpy(), {"type": "eq", "fun": lambda k: k @ G + H}
    assert (found.bias**2 + found.std_error**2) * given["n"] == pytest.approx(risk(k))
    assert risk(k) <= optimize.minimize(
        risk, -np.linalg.pinv(G).T @ H, constraints=regular, tol=1e-12
    ).fun * (1 + 1e-5)


def test_the_programs_and_a_convex_set_agree_with_the_path():
    s, _, _, B = with_direct()
    ball = optmi.NormBall(B, 0.4, math.inf)
    box = optmi.ConvexSet(B, lambda gamma: [(-0.4, each, 0.4) for each in gamma.values()])
    assert s.optimal(box).interval == pytest.approx(s.optimal(ball).interval, rel=1e-4)
    program = s.formulation("modulus", ball=ball, delta=2)
    found = [program.solve(solver=each).objective for each in ("ipopt", "homotopy")]
    assert [*found, s.modulus(box, 2)] == pytest.approx([s.modulus(ball, 2)] * 3, rel=1e-4)


def test_the_inputs_rebuild_the_analysis_and_are_copies():
    s, _, _, B = with_direct()
    ball = optmi.NormBall(B, 0.4)
    s.inputs["jacobian"].iloc[:] = 0
    assert optmi.Sensitivity(**s.inputs).optimal(ball).interval == pytest.approx(s.optimal(ball).interval)
    with pytest.raises(optmi.InputError, match="direct has 2 entries"):
        optmi.Sensitivity(**s.inputs | {"direct": [1, 2]})
    with pytest.raises(optmi.InputError, match="Only an analysis from pyblp"):
        s.invalid_instruments("z")

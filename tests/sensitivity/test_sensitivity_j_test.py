"""The J test under misspecification, and its global noncentrality."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import optmi
from optmi.sensitivity.bounds import noncentrality
from tests.sensitivity.problems import NORMS, directions, inputs, sensitivity


def residual_form(given):
    """Sigma^(-1/2) R Sigma^(-1/2)."""
    W, G = np.linalg.inv(given["variance"]), given["jacobian"]
    return W - W @ G @ np.linalg.solve(G.T @ W @ G, G.T @ W)


def largest(K, p):
    if p == 2:
        return np.linalg.eigvalsh(K)[-1]
    corners = np.eye(len(K)) if p == 1 else np.array(list(itertools.product((-1, 1), repeat=len(K))))
    return ((corners @ K) * corners).sum(axis=1).max()


@pytest.mark.parametrize("solver", ["auto", "highs", "glpk"])
@pytest.mark.parametrize("p", NORMS)
def test_the_noncentrality_is_the_global_maximum(p, solver, need):
    solver = solver if solver == "auto" else need(solver)
    for seed, columns in enumerate((1, 2, 3, 9)):
        given, B = inputs(seed), directions(seed, columns=columns)
        form = residual_form(given)
        found = sensitivity(given, solver=solver).j_test(optmi.NormBall(B, 0.7, p))
        assert found.noncentrality == pytest.approx(0.49 * largest(B.T @ form @ B, p))
        assert found.statistic == pytest.approx(400 * given["moments"] @ form @ given["moments"])
        assert found.pvalue == pytest.approx(stats.ncx2.sf(found.statistic, 5, found.noncentrality))
        assert found.reject == (found.statistic > found.critical_value)
        assert solver == "auto" or found.solves.table["solver"].tolist() == [solver]


def test_a_local_solver_is_refused_for_the_maximum_norm():
    with pytest.raises(optmi.SolverError, match=r"noncentrality.*highs"):
        sensitivity(inputs(0), solver="ipopt").j_test(optmi.NormBall(directions(0), 1, math.inf))


@pytest.mark.parametrize("statistic", [30, 1e4, 1e12])
def test_the_least_bound_has_a_pvalue_of_alpha(statistic):
    s, ball = sensitivity(inputs(0)), optmi.NormBall(directions(0), 1, 1)
    at_least = s.j_test(ball.with_bound(s.j_test(ball, statistic, 0.1).min_bound), statistic, 0.1)
    assert at_least.pvalue == pytest.approx(0.1, rel=1e-5)
    assert at_least.critical_value == pytest.approx(statistic)


def test_zero_and_infinite_bounds():
    given, ball = inputs(0), optmi.NormBall(directions(0), 0, 2)
    s = sensitivity(given)
    assert s.j_test(ball, 12).pvalue == pytest.approx(stats.chi2.sf(12, 5))
    assert s.j_test(ball, 3).min_bound == 0
    free = s.j_test(ball.with_bound(math.inf), 12)
    assert (free.pvalue, free.reject, free.critical_value) == (1, False, math.inf)
    assert free.min_bound == s.j_test(ball, 12).min_bound > 0
    unseen = s.j_test(optmi.NormBall(given["jacobian"], math.inf), 12)  # a shift of theta leaves no trace
    assert unseen.reject and unseen.min_bound == math.inf
    assert "No bound" in unseen.summary()


def test_past_the_size_limit_the_bound_is_valid_and_says_so():
    for seed in range(10):
        A = np.random.default_rng(seed).normal(size=(1 + seed, 10))
        exact = largest(A.T @ A, math.inf)
        assert exact * (1 - 1e-12) <= noncentrality.upper_bound(A.T @ A) <= exact * math.pi / 2
    # Fifteen copies of three directions are three directions with fifteen times the bound.
    s, B = sensitivity(inputs(0)), directions(0, columns=3)
    wide = optmi.NormBall(np.tile(B, 15), 1, math.inf)
    found, exact = s.j_test(wide), s.j_test(optmi.NormBall(B, 15, math.inf))
    assert 1 - 1e-12 <= found.noncentrality / exact.noncentrality <= math.pi / 2
    assert "upper bound" in found.notes[0] and not exact.notes
    with pytest.raises(optmi.InputError, match="limit of 30"):
        s.formulation("noncentrality", ball=wide)


def test_a_users_set_gets_the_value_of_its_box():
    given, B = inputs(1), directions(1, columns=3)
    s, K = sensitivity(given), B.T @ residual_form(given) @ B
    corners = np.array(list(itertools.product((-1, 2), repeat=3)))
    box = optmi.ConvexSet(B, lambda gamma: [(-1, each, 2) for each in gamma.values()])
    assert s.j_test(box).noncentrality == pytest.approx(((corners @ K) * corners).sum(axis=1).max())
    found = s.j_test(optmi.ConvexSet(B, lambda gamma: sum(each**2 for each in gamma.values()) <= 1))
    assert found.noncentrality > largest(K, 2)
    assert "upper bound" in found.notes[0]
    assert s.j_test(optmi.ConvexSet(B, lambda gamma: gamma[0] >= 0), 1e3).pvalue == 1


def test_a_just_identified_model_has_no_test():
    with pytest.raises(optmi.InputError, match="just identified"):
        sensitivity(inputs(0, 2, 2)).j_test(optmi.CressieReadBall(1))

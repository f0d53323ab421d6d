"""A user's own convex sets."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import special, stats

import optmi
from tests.sensitivity import problems
from tests.sensitivity.problems import directions, inputs, length, sensitivity

Z = stats.norm.ppf


def between(low, high):
    return lambda gamma: [pyo.inequality(low, each, high) for each in gamma.values()]


def positive(gamma):
    return [each >= 0 for each in gamma.values()]


def diamond(gamma, block):
    block.size = pyo.Var(list(gamma))
    sides = [sign * gamma[j] <= block.size[j] for j in gamma for sign in (1, -1)]
    return [*sides, sum(block.size.values()) <= 1]


def one_moment():
    """The standard error is 0.1, and the bias is gamma / 10."""
    return optmi.Sensitivity(
        jacobian=[[-1.0]], variance=[[1.0]], gradient=[1], moments=[0], estimate=1, n=100
    )


@pytest.mark.parametrize(
    ("p", "constraints", "solver"),
    [
        (1, diamond, "auto"),
        (2, lambda gamma: sum(each**2 for each in gamma.values()) <= 1, "auto"),
        (math.inf, between(-1, 1), "highs"),
        (math.inf, between(-1, 1), "ipopt"),
    ],
)
def test_a_ball_written_as_constraints_is_the_ball(p, constraints, solver):
    given, B = inputs(1), directions(1)
    s, exact = sensitivity(given, solver=solver), sensitivity(given)
    own, ball = optmi.ConvexSet(B, constraints, 0.7), optmi.NormBall(B, 0.7, p)
    for criterion in ("length", "mse", "lower"):
        found, expected = s.optimal(own, criterion=criterion), exact.optimal(ball, criterion=criterion)
        assert found.interval == pytest.approx(expected.interval, abs=1e-6)
    assert s.evaluate(own, np.eye(7)).interval == pytest.approx(exact.evaluate(ball, np.eye(7)).interval)
    for bound in (0, 0.01, 30):
        assert s.modulus(own.with_bound(bound), 2) == pytest.approx(exact.modulus(ball.with_bound(bound), 2))
        found = s.optimal(own.with_bound(bound))
        assert found.interval == pytest.approx(exact.optimal(ball.with_bound(bound)).interval, abs=1e-5)
    assert solver == "auto" or set(s.solves.table["solver"]) == {solver}


def test_a_shifted_box_moves_the_estimate_by_its_centre():
    given, B = inputs(2), directions(2)
    s, own, ball = sensitivity(given), optmi.ConvexSet(B, between(0, 2)), optmi.NormBall(B, 1, math.inf)
    moved = sensitivity(given, moments=given["moments"] - B.sum(axis=1) / 20)
    found = s.optimal(own)
    assert found.interval == pytest.approx(moved.optimal(ball).interval)
    loads = B.T @ found.weights.to_numpy() / 10
    assert found.bias_range == pytest.approx((loads[loads < 0].sum(), loads[loads > 0].sum()))
    assert found.estimate == pytest.approx(1 + found.weights @ given["moments"] + found.offset)
    assert s.optimal(own, criterion="upper").interval == pytest.approx(
        moved.optimal(ball, 0.05, "upper").interval
    )
    assert s.optimal(own.with_bound(s.breakdown(own, 0.9))).interval[0] == pytest.approx(0.9)
    table = s.path(own).table
    for row in table.iloc[[0, len(table) // 2, -1]].itertuples():
        assert row.std_error == pytest.approx(s.path(ball).at(row.bias).std_error, rel=1e-5)


def test_a_sign_restricted_ball_gets_the_best_affine_estimator():
    given, B = inputs(3, 4, 2), directions(3, 4, 3)
    own = optmi.ConvexSet(B, lambda gamma: [*positive(gamma), sum(g**2 for g in gamma.values()) <= 4])

    def extremes(k):
        return -np.linalg.norm(np.minimum(B.T @ k, 0)) / 10, np.linalg.norm(np.maximum(B.T @ k, 0)) / 10

    def two_sided(k):
        sd = problems.std_error(given, k)
        return 2 * sd * math.sqrt(special.chndtrix(0.95, 1, (np.ptp(extremes(k)) / 2 / sd) ** 2))

    def excess_at_zero(k):
        return extremes(k)[1] + (Z(0.95) + Z(0.8)) * problems.std_error(given, k)

    s = sensitivity(given)
    best = s.optimal(own)
    assert best.bias_range == pytest.approx(extremes(best.weights.to_numpy()), abs=1e-8)
    assert length(best) == pytest.approx(problems.least(given, two_sided), rel=1e-6)
    assert length(best) < length(s.optimal(optmi.NormBall(B, 2, 2)))
    k = (lower := s.optimal(own, criterion="lower", excess_at="zero")).weights.to_numpy()
    assert excess_at_zero(k) == pytest.approx(problems.least(given, excess_at_zero), rel=1e-6)
    assert lower.interval[0] == pytest.approx(
        1 + k @ given["moments"] - extremes(k)[1] - Z(0.95) * lower.std_error
    )


def test_an_asymmetric_interval_has_its_coverage_at_both_ends_of_the_set():
    low, high = one_moment().optimal(optmi.ConvexSet([[1.0]], between(-1, 5))).interval
    for gamma in (-1, 5):  # the linear estimate is the truth + gamma / 10 + noise
        error = stats.norm(gamma / 10, 0.1)
        assert error.cdf(1 - low) - error.cdf(1 - high) == pytest.approx(0.95)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_a_bare_sign_restriction_gives_one_finite_end(solver):
    s = optmi.Sensitivity(
        jacobian=[[-1.0]], variance=[[1.0]], gradient=[1], moments=[0], estimate=1, n=100, solver=solver
    )
    cone = optmi.ConvexSet({"z": [1.0]}, positive)
    for found in (s.optimal(cone, criterion="upper"), s.evaluate(cone, side="upper")):
        assert found.interval == pytest.approx((-math.inf, 1 + 0.1 * Z(0.95)))
        assert found.bias_range == pytest.approx((0, math.inf), abs=1e-8)
    asks = [
        s.optimal,
        s.evaluate,
        s.efficiency,
        lambda c: s.optimal(c, criterion="lower"),
        lambda c: s.modulus(c, 1),
    ]
    for ask in asks:
        with pytest.raises(optmi.InputError, match=r"No interval is finite.*'z'"):
            ask(cone)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize("constraints", [positive, lambda gamma: [], lambda gamma: gamma[0] + gamma[1] >= 0])
def test_an_unbounded_set_drops_its_directions_from_a_two_sided_interval(constraints, solver):
    given, B = inputs(4), directions(4, columns=2)
    expected = sensitivity(given).optimal(optmi.NormBall(B, math.inf))
    found = sensitivity(given, solver=solver).optimal(optmi.ConvexSet(B, constraints))
    assert found.interval == pytest.approx(expected.interval, abs=1e-5)


def test_efficiency_over_an_asymmetric_set_is_equation_34():
    s, own = one_moment(), optmi.ConvexSet([[1.0]], between(0, 3))
    # The two between-class moduli are x and x + 3 standard errors, and the interval is cv(1.5) either way.
    expected = (0.95 * (2 * Z(0.95) + 3) + 2 * stats.norm.pdf(Z(0.95))) / (2 * problems.cv(1.5))
    assert s.efficiency(own).two_sided == pytest.approx(expected)
    assert s.efficiency(own, side="upper").one_sided == pytest.approx(1)
    with pytest.raises(optmi.InputError, match="does not hold c = 0"):
        s.efficiency(optmi.ConvexSet([[1.0]], between(1, 3)))


def test_the_efficiency_of_a_box_is_the_balls():
    s, B = sensitivity(inputs(1)), directions(1, columns=2)
    found, expected = (
        s.efficiency(optmi.ConvexSet(B, between(-1, 1))),
        s.efficiency(optmi.NormBall(B, 1, math.inf)),
    )
    assert (found.two_sided, found.one_sided) == pytest.approx((expected.two_sided, expected.one_sided))


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize("shape", ["flat", "round"])
def test_the_units_of_gamma_change_nothing(shape, size):
    def own(size):
        def constraints(gamma):
            total = (
                sum(gamma.values()) <= size
                if shape == "flat"
                else sum(g**2 for g in gamma.values()) <= size**2
            )
            return [*positive(gamma), total]

        return optmi.ConvexSet(directions(0) / size, constraints)

    s = sensitivity(inputs(0))
    assert s.optimal(own(size)).interval == pytest.approx(s.optimal(own(1.0)).interval)
    assert s.j_test(own(size)).noncentrality == pytest.approx(s.j_test(own(1.0)).noncentrality)


def test_a_set_far_from_zero_or_very_wide_is_not_cut_short():
    s = one_moment()
    assert s.optimal(optmi.ConvexSet([[1.0]], between(5e3, 5e3 + 2))).bias_range == pytest.approx(
        (500, 500.2)
    )
    assert s.evaluate(optmi.ConvexSet([[1.0]], between(-1, 2e6))).bias_range == pytest.approx((-0.1, 2e5))


def test_the_constraints_are_read_once():
    limit = [1.0]
    own = optmi.ConvexSet(
        pd.DataFrame({"a b": [1.0]}), lambda gamma: [gamma["a b"] >= 0, gamma["a b"] <= limit[0]]
    )
    limit[0] = 9.0
    assert one_moment().optimal(own).bias_range == pytest.approx((0, 0.1))


def integer(gamma, block):
    block.on = pyo.Var(domain=pyo.Binary)
    return [gamma[0] <= block.on]


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda g: [g[0] ** 2 + g[1] ** 2 >= 1], "not convex"),
        (lambda g: [g[0] * g[1] <= 1], "not convex"),
        (lambda g: [g[0] ** 2 == 1], "not convex"),
        (lambda g: [pyo.sin(g[0]) <= 0.5], "not convex"),
        (lambda g: [abs(g[0]) <= 1], "not smooth"),
        (integer, "integer"),
        (lambda g: [g["z"] <= 1], "Unknown direction 'z'"),
        (lambda g: [0 <= g[0] <= 1], "must return a list of Pyomo constraints"),
        (lambda g: [g[0]], "must return a list of Pyomo constraints"),
        (lambda g: [g[0] >= 1, g[0] <= 0], "empty"),
        ([], "must be a function"),
    ],
)
def test_a_set_that_cannot_be_trusted_is_refused(constraints, message):
    with pytest.raises(optmi.InputError, match=message):
        sensitivity(inputs(0)).optimal(optmi.ConvexSet(directions(0, columns=2), constraints))


def test_a_smooth_convex_constraint_is_taken():
    own = optmi.ConvexSet([[1.0]], lambda gamma: pyo.exp(gamma[0]) + pyo.exp(-gamma[0]) <= 2 * math.cosh(2))
    assert one_moment().optimal(own).bias == pytest.approx(0.2)


@pytest.mark.parametrize("square", [lambda x: x**2, lambda x: x * x])
def test_directions_of_very_different_strength_share_one_constraint(square):
    s, B = one_moment(), [[1e-6, 1e-3, 1.0]]
    own = optmi.ConvexSet(B, lambda gamma: sum(map(square, gamma.values())) <= 1)
    assert s.optimal(own).bias == pytest.approx(np.linalg.norm(B) / 10)


def test_a_sign_restriction_protects_one_end_at_every_bound():
    s, own = one_moment(), optmi.ConvexSet([[1.0]], between(0, 1))
    assert s.breakdown(own, null=2) == math.inf
    assert s.breakdown(own, null=0) == pytest.approx(10 - Z(0.95))
    assert s.breakdown(optmi.ConvexSet([[1.0]], positive), null=0) == 0


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_bare_sign_restrictions_constrain_the_weights_of_a_one_sided_interval(solver):
    # Three estimates of one mean. The first may be too high and the second too low.
    s = optmi.Sensitivity(
        jacobian=[-1.0] * 3,
        variance=np.eye(3),
        gradient=1,
        moments=[0.3, 0.1, 0],
        estimate=0,
        n=100,
        solver=solver,
    )
    cone = optmi.ConvexSet(np.eye(3, 2), lambda gamma: [gamma[0] >= 0, gamma[1] <= 0])
    found = s.optimal(cone, criterion="lower", excess_at="zero")
    assert found.weights.tolist() == pytest.approx([0, 0.5, 0.5], abs=1e-6)
    assert found.interval[0] == pytest.approx(0.05 - Z(0.95) * math.sqrt(0.005))
    assert s.optimal(cone, criterion="lower").weights.tolist() == pytest.approx([0, 0, 1], abs=1e-6)


def test_a_norm_may_be_written_with_its_root():
    s, B = sensitivity(inputs(0)), directions(0, columns=2)
    own = optmi.ConvexSet(B, lambda gamma: pyo.sqrt(gamma[0] ** 2 + gamma[1] ** 2) <= 1)
    assert s.optimal(own).interval == pytest.approx(s.optimal(optmi.NormBall(B, 1, 2)).interval)

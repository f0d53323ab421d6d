"""Norm balls, against closed forms and the plain definitions."""

import itertools
import math

import numpy as np
import pytest
from scipy import linalg, special, stats

import optmi
from optmi.sensitivity.paths import exact as paths
from tests.sensitivity import problems
from tests.sensitivity.problems import NORMS, directions, inputs, length, sensitivity

Z = stats.norm.ppf


def awkward(kind, seed):
    """Inputs and a B that a homotopy finds hard."""
    given, B, rng = inputs(seed), directions(seed), np.random.default_rng(seed)
    if kind == "repeated":
        B = np.column_stack([B, B[:, 0], -B[:, 1], B[:, 2] + B[:, 3], np.zeros(7), given["jacobian"][:, 0]])
    elif kind == "wide":
        B = directions(seed, columns=12)
    elif kind == "ties":
        given |= {"variance": np.eye(7), "jacobian": np.ones((7, 1)), "gradient": [1.0]}
        B = np.column_stack([np.eye(7)[:, :4], rng.integers(-1, 2, size=(7, 3))])
    return given, B


@pytest.mark.parametrize("kind", ["plain", "repeated", "wide", "ties"])
@pytest.mark.parametrize("p", NORMS)
def test_the_path_equals_the_pyomo_solution_at_and_between_its_knots(p, kind):
    for seed in range(1 if p == 2 else 2):
        given, B = awkward(kind, seed)
        s, ball = sensitivity(given), optmi.NormBall(B, 1.5, p)
        path = s.path(ball)
        assert path.solves.failures.empty
        table, weights = path.table, path.weights.to_numpy()
        assert (np.diff(table["bias"]) < 0).all() and (np.diff(table["std_error"]) > 0).all()
        program = s.formulation("bias-variance", ball=ball)
        steps = itertools.product(range(len(table) - 1), (0, 0.4, 1)) if p != 2 else [(10, 0), (40, 0)]
        for knot, share in steps:
            k = weights[knot] + share * (weights[knot + 1] - weights[knot])
            program.model.bias = bias = problems.bias(given, B, 1.5, p, k)
            solved = program.solve("ipopt" if p == 2 else "auto")
            assert solved.objective == pytest.approx(problems.std_error(given, k) ** 2, rel=1e-6)
            assert path.at(bias).weights.to_numpy() == pytest.approx(k, abs=1e-6)


@pytest.mark.parametrize("p", [1, math.inf])
def test_the_homotopy_meets_the_optimality_conditions_on_degenerate_problems(p):
    rng = np.random.default_rng(0)
    for _ in range(100):
        A, b = rng.integers(-1, 2, size=(3, 8)).astype(float), rng.integers(-1, 2, size=8).astype(float)
        path = paths.Homotopy(A, b, p)
        for x in rng.exponential(size=4):
            z, gamma = path.z(x), path.gamma(x)
            primal = z @ z / 2 + x * np.linalg.norm(b + z @ A, math.inf if p == 1 else 1)
            assert np.linalg.norm(gamma, p) <= x + 1e-9
            assert primal == pytest.approx(b @ gamma - (A @ gamma) @ (A @ gamma) / 2, abs=1e-9)


@pytest.mark.parametrize("p", NORMS)
def test_no_regular_estimator_beats_the_optimal_one(p):
    given, B = inputs(3, 4, 2), directions(3, 4, 3)
    s, ball = sensitivity(given), optmi.NormBall(B, 0.8, p)
    delta = Z(0.95) + Z(0.8)
    losses = {
        "length": lambda bias, sd: sd * math.sqrt(special.chndtrix(0.95, 1, (bias / sd) ** 2)),
        "mse": lambda bias, sd: math.hypot(bias, sd),
        "lower": lambda bias, sd: 2 * bias + delta * sd,
    }
    for criterion, loss in losses.items():
        best = s.optimal(ball, criterion=criterion)
        k = best.weights.to_numpy()
        assert -k @ given["jacobian"] == pytest.approx(given["gradient"])
        assert best.estimate == pytest.approx(1 + k @ given["moments"])
        assert best.bias == pytest.approx(problems.bias(given, B, 0.8, p, k))
        assert best.std_error == pytest.approx(problems.std_error(given, k))
        searched = problems.least(
            given, lambda k, loss=loss: loss(problems.bias(given, B, 0.8, p, k), problems.std_error(given, k))
        )
        assert loss(best.bias, best.std_error) == pytest.approx(searched, rel=1e-6)
    assert best.interval == pytest.approx((best.estimate - best.bias - Z(0.95) * best.std_error, math.inf))
    assert s.modulus(ball, delta) == pytest.approx(searched, rel=1e-6)
    upper = s.optimal(ball, criterion="upper")
    assert upper.interval == pytest.approx((-math.inf, 2 * best.estimate - best.interval[0]))


def test_directing_power_at_zero_only_changes_the_quantile():
    s, ball = sensitivity(inputs(0)), optmi.NormBall(directions(0), 0.3, 2)
    directed = s.optimal(
        ball, criterion="lower", excess_at="zero", beta=stats.norm.cdf((Z(0.8) - Z(0.95)) / 2)
    )
    assert directed.interval == pytest.approx(s.optimal(ball, criterion="lower").interval)  # Theorem C.8


@pytest.mark.parametrize("seed", [0, 2, 4])
@pytest.mark.parametrize("p", NORMS)
def test_the_modulus_is_concave_and_the_length_grows_with_the_bound(p, seed):
    s, ball = sensitivity(inputs(seed)), optmi.NormBall(directions(seed, columns=3 + seed), 1, p)
    omega = np.array([s.modulus(ball, delta) for delta in np.linspace(0.05, 12, 25)])
    assert (np.diff(omega) > 0).all() and (np.diff(omega, 2) < 1e-10).all()
    ends = s.curve(ball, [0, *np.logspace(-3, 4, 22)]).conf_int()
    assert (np.diff(ends["upper"] - ends["lower"]) > -1e-12).all()
    assert ends["upper"].iloc[-1] - ends["lower"].iloc[-1] > length(s.optimal(ball.with_bound(0)))


@pytest.mark.parametrize("solver", ["auto", "highs", "ipopt"])
@pytest.mark.parametrize("p", NORMS)
def test_a_zero_bound_is_efficient_gmm_and_an_infinite_one_drops_the_directions(p, solver):
    given, B = inputs(p == 2), directions(1, columns=3)
    s, valid = sensitivity(given, solver=solver), linalg.null_space(B.T)
    B = np.column_stack([B, B[:, 0] - B[:, 1]])
    dropped = valid @ np.linalg.inv(valid.T @ given["variance"] @ valid) @ valid.T
    for bound, weight in ((0, np.linalg.inv(given["variance"])), (math.inf, dropped)):
        ball, k = optmi.NormBall(B, bound, p), problems.gmm_weights(given, weight)
        best, sd = s.optimal(ball), problems.std_error(given, k)
        assert best.weights.to_numpy() == pytest.approx(k, abs=1e-7)
        assert best.bias == 0
        assert best.interval == pytest.approx(1 + k @ given["moments"] + Z([0.025, 0.975]) * sd)
        assert s.evaluate(ball, weight).interval == pytest.approx(best.interval)
        assert s.modulus(ball, 2) == pytest.approx(2 * sd, rel=1e-6)
        assert len(s.path(ball)) == 1
    assert s.optimal(ball.with_bound(1e4)).interval == pytest.approx(best.interval, abs=1e-5)
    assert s.optimal(ball.with_bound(1e4), criterion="lower").std_error == pytest.approx(sd, rel=1e-5)


@pytest.mark.parametrize("bound", [0, math.inf])
def test_a_subspace_has_pratts_efficiency(bound):
    found = sensitivity(inputs(0)).efficiency(optmi.NormBall(directions(0), bound, 1))
    assert found.two_sided == pytest.approx((0.95 * Z(0.95) + stats.norm.pdf(Z(0.95))) / Z(0.975))
    assert found.one_sided == pytest.approx(1)


@pytest.mark.parametrize("solver", ["auto", "highs", "ipopt"])
def test_no_interval_is_finite_when_the_free_directions_hide_the_target(solver):
    given = inputs(0)
    s = sensitivity(given, solver=solver)
    for B in (np.eye(7)[:, :6], given["jacobian"][:, :1] + 0.0):
        ball = optmi.NormBall(B, math.inf, 2)
        for ask in (s.optimal, s.efficiency, s.path, s.evaluate, lambda b: s.modulus(b, 1)):
            with pytest.raises(optmi.InputError, match=r"No interval is finite.*directions 0"):
                ask(ball)
        with pytest.raises(optmi.InputError, match="No interval is finite"):
            s.optimal(ball, criterion="lower")
    # A direction that only moves another parameter does no harm.
    harmless = sensitivity(given, gradient=[0.0, 1.0], solver=solver)
    assert harmless.optimal(ball).interval == pytest.approx(harmless.optimal(ball.with_bound(0)).interval)


@pytest.mark.parametrize("bound", [0.5, 3, 400])
def test_the_cressie_read_ball_has_the_closed_forms_of_appendix_a1(bound):
    given, ball = inputs(2), optmi.CressieReadBall(bound)
    s, k = sensitivity(given), problems.gmm_weights(given, np.linalg.inv(given["variance"]))
    best, sd = s.optimal(ball), problems.std_error(given, k)
    assert best.weights.to_numpy() == pytest.approx(k)
    assert length(best) == pytest.approx(2 * problems.cv(bound) * sd)
    assert s.modulus(ball, 1.3) == pytest.approx((1.3 + 2 * bound) * sd)
    assert s.modulus(ball, 0) == pytest.approx(2 * bound * sd)
    found = s.efficiency(ball)
    assert found.two_sided == pytest.approx(
        (0.95 * (Z(0.95) + bound) + stats.norm.pdf(Z(0.95))) / problems.cv(bound)
    )
    assert found.one_sided == pytest.approx(1)
    assert s.j_test(ball).noncentrality == pytest.approx(bound**2)


@pytest.mark.parametrize("p", NORMS)
def test_the_weight_matrix_of_remark_2_1_gives_the_same_estimator(p):
    given, ball = inputs(4), optmi.NormBall(directions(4), 2, p)
    s = sensitivity(given)
    best = s.optimal(ball)
    W = best.weight_matrix.to_numpy()
    assert np.linalg.eigvalsh(W)[0] > 0
    assert problems.gmm_weights(given, W) == pytest.approx(best.weights.to_numpy())
    assert s.evaluate(ball, best.weight_matrix).interval == pytest.approx(best.interval)
    assert s.evaluate(ball, np.eye(7)).weights.to_numpy() == pytest.approx(
        problems.gmm_weights(given, np.eye(7))
    )
    assert s.evaluate(ball).weight_matrix.to_numpy() == pytest.approx(np.linalg.inv(given["variance"]))


@pytest.mark.parametrize(("p", "solver"), [*((p, "auto") for p in NORMS), (1, "highs"), (2, "ipopt")])
def test_units_and_shifts_change_nothing(p, solver):
    given, B = inputs(5), directions(5, columns=6)
    rows, columns = np.array([1e6, 1, 1e-6, 1, 1e3, 1, 1]), np.array([1e-6, 1e6])

    def numbers(s, ball, weight, unit, shift):
        best, gmm = s.optimal(ball), s.evaluate(ball, weight)
        sizes = [*np.subtract(best.interval, shift), *np.subtract(gmm.interval, shift), s.modulus(ball, 2)]
        return np.divide(sizes, unit)

    expected = numbers(sensitivity(given), optmi.NormBall(B, 1, p), np.eye(7), 1, 0)
    for unit, shift, stretch in ((1e-6, 0, 1e6), (1e6, 1e9, 1e-6)):
        s = optmi.Sensitivity(
            jacobian=rows[:, None] * given["jacobian"] * columns,
            variance=np.outer(rows, rows) * given["variance"],
            gradient=unit * given["gradient"] * columns,
            moments=rows * given["moments"],
            estimate=unit + shift,
            n=400,
            solver={"modulus": solver, "bias-variance": solver},
        )
        ball = optmi.NormBall(stretch * rows[:, None] * B, 1 / stretch, p)
        assert numbers(s, ball, np.diag(rows**-2), unit, shift) == pytest.approx(expected, rel=1e-6)
        plain = sensitivity(given).j_test(optmi.NormBall(B, 1, p), 50)
        assert s.j_test(ball, 50).min_bound * stretch == pytest.approx(plain.min_bound)
        assert s.solves.failures.empty


def test_breakdown_is_where_the_interval_first_reaches_the_null():
    s = optmi.Sensitivity(jacobian=[[-2.0]], variance=[[4.0]], gradient=[1], moments=[0], estimate=1.0, n=100)
    ball = optmi.NormBall([[1.0]], 7)
    # The standard error is 0.1, and the bias is 0.05 for each unit of the bound.
    assert 0.1 * problems.cv(s.breakdown(ball) / 2) == pytest.approx(1)
    assert 0.1 * problems.cv(s.breakdown(ball, null=1e4) / 2) == pytest.approx(1e4 - 1)
    assert s.breakdown(ball, criterion="lower") == pytest.approx((1 - 0.1 * Z(0.95)) / 0.05)
    assert s.breakdown(ball, null=1.1) == 0
    assert s.breakdown(ball, null=5, criterion="lower") == 0


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize("p", NORMS)
def test_a_conclusion_that_the_valid_moments_support_never_breaks_down(p, solver):
    s, ball = sensitivity(inputs(0), solver=solver), optmi.NormBall(directions(0, columns=2), 1, p)
    assert s.optimal(ball.with_bound(math.inf)).interval[0] > 0
    assert s.breakdown(ball) == math.inf


def test_breakdown_sees_a_direction_a_million_times_weaker_than_another():
    given = inputs(0)
    B = np.column_stack([directions(0)[:, 0], 1e-6 * given["jacobian"][:, 0]])
    s, ball = sensitivity(given), optmi.NormBall(B, 1, 2)
    assert s.optimal(ball.with_bound(s.breakdown(ball))).interval[0] == pytest.approx(0, abs=1e-7)


def test_coverage_at_the_worst_point_of_the_set():
    """A linear IV model whose third and fourth instruments enter the outcome, with everything estimated."""
    rng, n, repetitions, bound = np.random.default_rng(0), 1000, 600, 0.06
    covered, usual = [], []
    for _ in range(repetitions):
        z, u = rng.normal(size=(n, 4)), rng.normal(size=n)
        x = z @ np.full(4, 0.5) + 0.5 * u + rng.normal(size=n)
        y = x + z[:, 2:] @ np.full(2, bound) + u  # both weights are positive, so this corner is the worst
        fitted = z @ np.linalg.lstsq(z, x)[0]
        estimate = fitted @ y / (fitted @ x)
        g = z * (y - estimate * x)[:, None]
        s = optmi.Sensitivity(
            jacobian=-z.T @ x / n,
            variance=g.T @ g / n,
            gradient=[1],
            moments=g.mean(0),
            estimate=estimate,
            n=n,
        )
        ball = optmi.NormBall(math.sqrt(n) * z.T @ z[:, 2:] / n, bound, math.inf)
        for outcomes, each in ((covered, ball), (usual, ball.with_bound(0))):
            low, high = s.optimal(each).interval
            outcomes.append(low <= 1 <= high)
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / repetitions))
    assert np.mean(usual) < 0.65


def test_a_failed_homotopy_is_recorded_and_highs_takes_over(monkeypatch):
    given, ball = inputs(0), optmi.NormBall(directions(0), 1, 1)
    expected = sensitivity(given).optimal(ball).interval
    monkeypatch.setattr(paths, "_DEPENDENT", 2.0)  # no direction may enter, so the path goes wrong
    found = sensitivity(given).optimal(ball)
    assert found.interval == pytest.approx(expected)
    assert found.solves.failures["solver"].tolist() == ["homotopy"]
    assert "highs" in found.solves.table["solver"].tolist()

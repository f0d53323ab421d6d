"""Models that list their outcomes with ``predict``."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import optmi
from tests.transport import plain

NORMAL = stats.norm()


def nash_outcomes(u, x, theta):
    allowed = [plain.nash({"a": a, "b": b}, u, x, theta) for a, b in plain.PROFILES]
    profile, rows = np.nonzero(allowed)
    return rows, dict(zip("ab", np.array(plain.PROFILES)[profile].T))


def regret(u, x, y, other, theta):
    low, high = plain.nash_bounds(y, other, theta)
    return np.abs(u - np.clip(u, low, high)).sum(axis=1) + 0.3 * (x["size"] > other["size"])


@pytest.mark.parametrize("critical", ["relaxation", "exact"])
@pytest.mark.parametrize(
    ("discrepancy", "tolerance"), [(regret, 1e-6), ("oty", 1e-3)]
)  # the ridges' scales differ
def test_predict_and_support_give_the_same_game(discrepancy, tolerance, critical):
    data, shared = plain.game_data(24), {"discrepancy": discrepancy, "groups": np.arange(24) // 14}
    listed = plain.game(data, **shared).fit(draws=7, critical=critical)
    predicted = plain.game(data, support=None, allowed=None, predict=nash_outcomes, **shared)
    predicted = predicted.fit(draws=7, critical=critical)
    assert predicted.plan(-2).statistic == pytest.approx(listed.plan(-2).statistic, rel=tolerance)
    assert predicted.simulated(-2) == pytest.approx(listed.simulated(-2), rel=tolerance)


def roots(u, x, theta):
    """y is a real root of (y - slope x)^2 = u, or slope x + u where there is none."""
    two = np.flatnonzero(u > 0)
    rows = np.append(np.arange(len(u)), two)
    gap = np.append(np.where(u > 0, np.sqrt(np.abs(u)), u), -np.sqrt(u[two]))
    return rows, {"y": theta["slope"] * x["x"][rows] + gap}


def rooted(data=None, predict=roots, **options):
    data = root_data(12) if data is None else data
    declared = {"outcome": "y", "covariates": "x", "latent": NORMAL, "predict": predict} | options
    return optmi.IncompleteModel(data, {"slope": (-2, 4)}, **declared)


def root_data(n, seed=0):
    x, u = np.random.default_rng(seed).normal(size=(2, n))
    return pd.DataFrame({"x": x, "y": x + np.where(u > 0, -np.sqrt(np.abs(u)), u)}, index=np.arange(n) + 100)


def test_the_cost_is_2_7_at_its_least_over_a_points_outcomes():
    n = 300
    data, points = root_data(n), np.random.default_rng(1).normal(size=n)
    x = data["x"].to_numpy()
    # Under uniform selection the gap has mean -phi(0), and second moment phi(0) + 1 / 2.
    covariance = np.cov([2 * x, x]) + np.diag([NORMAL.pdf(0) + 0.5 - NORMAL.pdf(0) ** 2, 0])
    rows, y = roots(points, {"x": x}, {"slope": 2})
    gaps = np.column_stack([y["y"], x[rows]])[:, None] - data[["y", "x"]].to_numpy()
    cost = (
        pd.DataFrame(np.einsum("ijk,kl,ijl->ij", gaps, np.linalg.inv(covariance), gaps)).groupby(rows).min()
    )
    found = rooted(data).fit(points=points).plan(2).statistic
    assert found == pytest.approx(
        plain.by_assignment(cost.to_numpy()), rel=0.05
    )  # the covariance is simulated


def test_a_draw_is_the_largest_statistic_over_every_selection():
    """So the metric cannot depend on the observed outcomes, or on the draws."""
    data, latents = root_data(6), np.random.default_rng(3).normal(size=(3, 6))

    def worst(u):
        rows, y = roots(u, {"x": data["x"].to_numpy()}, {"slope": 1})
        selections = itertools.product(*(y["y"][rows == row] for row in range(6)))
        return max(rooted(data.assign(y=each)).fit().plan(1).statistic for each in selections)

    exact = rooted(data).fit(latents=latents, critical="exact").simulated(1)
    assert exact == pytest.approx([worst(u) for u in latents])
    assert (rooted(data).fit(latents=latents).simulated(1) >= exact - 1e-9).all()


def test_units_a_far_origin_and_a_constant_column_change_nothing():
    def moved(u, x, theta):
        rows, y = roots(u, x, theta)
        return rows, {"y": 1e-6 * y["y"] + 1, "fixed": 0.1}

    data = root_data(30)
    other = rooted(data.assign(y=1e-6 * data["y"] + 1, fixed=0.1), moved, outcome=["y", "fixed"]).fit(
        draws=19
    )
    assert other.simulated(2) == pytest.approx(rooted(data).fit(draws=19).simulated(2), rel=1e-6)
    assert other.plan(2).statistic == pytest.approx(rooted(data).fit().plan(2).statistic, rel=1e-6)


def test_a_latent_may_move_with_the_covariates():
    def unshifted(u, x, theta):
        return roots((u - x["x"]) / 3, x, theta)

    moved = rooted(predict=unshifted, latent=lambda x, theta: stats.norm(x["x"], 3))
    assert moved.fit(draws=19).simulated(1) == pytest.approx(rooted().fit(draws=19).simulated(1))


def test_an_interval_holds_the_truth_and_ends_where_the_test_rejects():
    fit = rooted(root_data(40)).fit(draws=19)
    lower, upper = fit.project(grid=9).conf_int().loc["slope"]
    assert -2 < lower < 1 < upper < 4
    assert [fit.test(each).reject for each in (lower - 0.3, lower, upper, upper + 0.3)] == [
        True,
        False,
        False,
        True,
    ]


def giving(rows=lambda n: np.arange(n), y=lambda u: {"y": u}):
    return lambda: rooted(predict=lambda u, x, theta: (rows(len(u)), y(u)))


WRONG = {
    "predict gives no outcome at row 100 with slope = 1": giving(
        lambda n: np.arange(1, n), lambda u: {"y": u[1:]}
    ),
    "predict gives NaN or an infinite value for 'y' at row 103": giving(
        y=lambda u: {"y": np.where(np.arange(len(u)) == 3, np.nan, u)}
    ),
    r"predict gives NaN .* at row 1\d\d with slope = 0.5": lambda: (
        rooted(predict=lambda u, x, t: (np.arange(len(u)), {"y": np.where(u > 2.5, np.nan, u)}))
        .fit()
        .test(0.5)
    ),
    r"must return a pair \(rows, y\)": giving(y=lambda u: u),
    "positions in u, from 0 to 11": giving(lambda n: np.arange(n) + 1),
    "For a mask": giving(lambda n: np.ones(n, dtype=bool)),
    "Unknown outcome from predict 'Y'. Did you mean 'y'": giving(y=lambda u: {"Y": u}),
    "no values for 'y'": giving(y=lambda u: {}),
    r"12 row numbers, but values of shape \(11,\)": giving(y=lambda u: {"y": u[1:]}),
    "must return numbers for 'y'": giving(y=lambda u: {"y": "high"}),
    "fails on two copies": giving(y=lambda u: {"y": u + np.zeros(12)}),
    "predict must be a function": lambda: rooted(predict=3),
    "Declare predict or support, not both": lambda: rooted(support=[0, 1]),
    "which predict does not give": lambda: rooted(discrepancy="otw"),
    "Declare latent": lambda: rooted(latent=None),
    "upper bound only for OTW and OTE": lambda: rooted().fit(critical="parameter-free"),
    "at most 100 rows in a group": lambda: rooted(root_data(101)).fit(critical="exact"),
    r"Split the rows with groups=.* at most 3,333 rows": lambda: rooted(
        root_data(30_000), groups=np.arange(30_000) % 4
    ),
}


@pytest.mark.parametrize("message", WRONG)
def test_bad_input_names_its_cause(message):
    with pytest.raises(optmi.InputError, match=message):
        WRONG[message]()


def test_a_job_that_a_draw_could_make_too_large_is_refused_before_any():
    sizes = []

    def counted(u, x, theta):
        sizes.append(len(u))
        return roots(u, x, theta)

    fit = rooted(root_data(9_000), counted).fit()
    sizes.clear()
    with pytest.raises(
        optmi.InputError, match="the largest group has 9,000 rows, and a row may have 3 outcomes"
    ):
        fit.test(1)
    assert sizes == [9_000, 9_000]  # the check that the model is as declared, and the points

"""Screening changes no answer, and the level holds however outcomes are selected."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linear_sum_assignment

import optmi
from tests.transport import plain

CASES = {
    "otw": (
        lambda: optmi.models.interval_regressor(plain.interval_data(20, 1)),
        "relaxation",
        [-0.1, 0.05, 0.2, 1],
    ),
    "free": (lambda: optmi.models.interval_regressor(plain.interval_data(20, 1)), "parameter-free", [0, 0.2]),
    "oty": (
        lambda: optmi.models.interval_regressor(plain.interval_data(20, 1), discrepancy="oty"),
        "relaxation",
        [0, 0.2],
    ),
    "masses": (
        lambda: plain.ready_game(plain.game_data(40)),
        "relaxation",
        [(-1.5, -1.5), (-0.6, -0.6), (-0.4, -2)],
    ),
    "exact": (lambda: plain.game(plain.game_data(12)), "exact", [-0.4, -2]),
    "groups": (lambda: plain.game(plain.game_data(30), groups="size"), "relaxation", [-0.4, -0.7, -3]),
    "three firms": (
        lambda: plain.ready_game(plain.game_data(30, firms=3)),
        "relaxation",
        [(-0.5,) * 3, (-1.5,) * 3],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_screening_never_changes_an_answer(case):
    model, critical, thetas = CASES[case]
    model, decisions = model(), set()
    for theta in thetas:
        fit = model.fit(draws=39, critical=critical)
        values, statistic = fit.simulated(theta), fit.plan(theta).statistic
        count = int((values >= statistic - 1e-9).sum())
        # The levels on either side of the p-value are those at which one misplaced draw would show.
        for need in {min(max(each, 1), 39) for each in (2, count, count + 1)}:
            result = model.fit(draws=39, critical=critical).test(theta, alpha=need / 40)
            assert result.reject == (count < need)
            assert result.pvalue == (1 + count) / 40
            assert result.critical_value == pytest.approx(np.sort(values)[-need], rel=1e-6)
            assert result.reject == (result.statistic > result.critical_value)
            decisions.add(result.reject)
    assert decisions == {True, False}


def test_a_decision_solves_few_draws_and_a_second_question_reuses_them():
    fit = optmi.models.interval_regressor(plain.interval_data(30)).fit(draws=199)
    first = fit.test(1)
    assert first.solves.table["solves"].sum() < 199 + 60
    assert first.pvalue > 0.05
    again = fit.test(1)
    assert (again.pvalue, again.critical_value) == (first.pvalue, first.critical_value)
    assert again.solves.table["solves"].sum() < first.solves.table["solves"].sum() + 20


def test_ties_count_against_rejection():
    data, points = plain.interval_data(6), np.linspace(-1, 1, 6)
    data["hi"] = data["lo"]
    latents = np.tile(data["y"] - 0.3 * data["lo"], (19, 1))
    result = optmi.models.interval_regressor(data).fit(points=points, latents=latents).test(0.3)
    assert (result.reject, result.pvalue) == (False, 1.0)
    assert result.critical_value >= result.statistic > 0


def hostile_statistic(data, u, points):
    """Outcomes chosen, with the points known, to make the statistic large: single swaps of ends until none helps."""
    lo, hi = plain.interval_ends(data, 1)
    costs = np.array([plain.interval_cost(data, u + end, 1, points) for end in (lo, hi)])
    sources, sinks = linear_sum_assignment(costs.max(axis=0))
    upper = (costs[1] > costs[0])[sources, sinks][np.argsort(sinks)]
    best, improved = plain.by_assignment(np.where(upper, costs[1], costs[0])), True
    while improved:
        improved = False
        for j in range(len(u)):
            upper[j] ^= True
            value = plain.by_assignment(np.where(upper, costs[1], costs[0]))
            if value > best + 1e-12:
                best, improved = value, True
            else:
                upper[j] ^= True
    return u + np.where(upper, hi, lo)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "repeats"), [(10, 200), (50, 100)])
def test_level_under_the_worst_selection(n, repeats):
    rng, rejected = np.random.default_rng(n), 0
    for repeat in range(repeats):
        data, points = plain.interval_data(n, repeat), rng.normal(size=n)
        data["y"] = hostile_statistic(data, rng.normal(size=n), points)
        fit = optmi.models.interval_regressor(data).fit(draws=9, seed=repeat, points=points)
        rejected += fit.test(1, alpha=0.2).reject
    assert rejected <= stats.binom.ppf(0.99, repeats, 0.2)
    assert rejected >= 0.06 * repeats  # or the selection was not hostile, or the test has no bite


def test_level_is_exact_for_a_game_under_the_worst_selection():
    """Given n + 1 latent samples, each in turn is the data's. Exactly alpha (n + 1) of them must reject."""
    rng, n = np.random.default_rng(4), 10
    data, points, samples = plain.game_data(n), rng.normal(size=(n, 2)), rng.normal(size=(10, n, 2))
    size, rejected = data["size"].to_numpy(), []

    def statistic(outcomes):
        low, high = plain.nash_bounds(dict(zip("ab", np.transpose(outcomes))), {"size": size}, {"rival": -2})
        gaps = points[:, None] - np.clip(points[:, None], low, high)
        return plain.by_assignment((gaps**2).sum(axis=2) + plain.covariate_cost(size))

    for at, shocks in enumerate(samples):
        sets = [plain.equilibria(u, [0.5 + 0.5 * s] * 2, [-2, -2]) for u, s in zip(shocks, size)]
        data[["a", "b"]] = max(itertools.product(*sets), key=statistic)
        model, others = plain.game(data, latent_bounds=plain.nash_bounds), np.delete(samples, at, axis=0)
        fits = (model.fit(points=points, latents=others, critical=c) for c in ("exact", "relaxation"))
        rejected.append([fit.test(-2, alpha=0.3).reject for fit in fits])
    exact, relaxed = np.sum(rejected, axis=0)
    assert relaxed <= exact == 3


def test_an_interval_that_is_not_declared_convex_takes_the_parameter_free_value():
    data = plain.interval_data(15)
    fit = plain.shifted(data).fit(draws=39)
    expected = optmi.models.interval_regressor(data).fit(draws=39, critical="parameter-free").test(0.3)
    assert fit.critical == "parameter-free"
    assert fit.test(0.3).critical_value == expected.critical_value
    assert "not declared convex" in " ".join(fit.test(0.3).notes)

    def bounds(y, x, theta):
        return y["y"] - theta["slope"] * x["hi"], y["y"] - theta["slope"] * x["lo"]

    alone = plain.shifted(data, interval=None, latent_bounds=bounds).fit(draws=39).test(0.3)
    assert (alone.statistic, alone.pvalue) == (pytest.approx(expected.statistic), expected.pvalue)


def test_a_one_sided_interval_rejects_only_outcomes_on_the_wrong_side():
    model = optmi.IncompleteModel(
        {"bid": np.random.default_rng(0).normal(size=40)},
        {"value": (-3, 3)},
        outcome="bid",
        latent=stats.norm(),
        interval=lambda u, x, theta: (-np.inf, theta["value"] + u),
    )
    fit = model.fit(draws=39)
    assert [fit.test(value).reject for value in (-1.5, 0, 3)] == [True, False, False]


@pytest.mark.parametrize("constant", [5.5, 6.5])
def test_masses_below_a_solvers_tolerance_cause_no_rejection(constant):
    """Either firm alone is nearly always an equilibrium, so the data fits but for masses of 1e-8 or less."""
    fixed = {
        f"{firm} {k}": (v, v) for firm in "ab" for k, v in (("constant", constant), ("rival", -2 * constant))
    }
    model = plain.ready_game(plain.game_data(10).assign(a=1, b=0, size=0), fixed)
    for solver, critical in (("auto", "relaxation"), ("highs", "relaxation"), ("auto", "exact")):
        assert model.fit(draws=9, solver=solver, critical=critical).test(alpha=0.5).pvalue == 1

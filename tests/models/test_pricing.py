"""The game of entry and prices."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import optmi
from optmi.models import oligopoly
from tests.models import plain_pricing

ROOT = Path(__file__).parents[2]
RHO, NESTING = 1.52, 0.2
UTILITY, COST = np.array([-1, -1.5]), np.array([1.7, 1.8])


@pytest.fixture(scope="module")
def example():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        yield importlib.import_module("pricing")


@pytest.fixture(scope="module")
def markets(example):
    return example.simulate(40)


def predicted(model, u, theta):
    """Each market's outcomes, from the function that the game declares."""
    rows, y = model._declared.predict(u, {name: each.to_numpy() for name, each in model.data.items()}, theta)
    outcomes = np.column_stack(list(y.values()))
    return [sorted(outcomes[rows == row].tolist()) for row in range(len(u))]


def test_the_prices_and_profits_of_two_firms():
    enters = np.array([[True, True, False], [True, False, True]])
    played = oligopoly.play(np.zeros(3, dtype=int), enters, (UTILITY - RHO * COST)[:, None], NESTING)
    assert COST + played.markup[:, 0] * (1 - NESTING) / RHO == pytest.approx([2.313856, 2.365448], abs=1e-6)
    profits = 100 / RHO * np.exp(played.earned.T[enters.T])
    assert profits == pytest.approx([0.610252, 0.272791, 0.665211, 0.348250], abs=1e-6)


@pytest.mark.parametrize(
    ("fixed", "profiles"),
    [
        ((0.64, 0.30), [[0, 1], [1, 0]]),
        ((0.60, 0.27), [[1, 1]]),
        ((0.60, 0.30), [[1, 0]]),
        ((0.67, 0.35), [[0, 0]]),
    ],
)
def test_the_equilibria_of_two_firms(fixed, profiles):
    burden = np.log(np.array(fixed) * RHO / 100)[:, None]
    found = oligopoly.equilibria(
        (UTILITY - RHO * COST)[:, None], burden, np.ones((2, 1), dtype=bool), NESTING
    )
    assert sorted(found.enters.T.tolist()) == profiles


# Firms that are alike, and close substitutes, often have several equilibria.
ALIKE = {"sd xi": 0.3, "sd eta": 0.1, "sd nu": 0.2, "demand constant": -2, "fixed cost constant": 6}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "several"), [({}, 0), ({"lambda": 0.0} | ALIKE, 0), ({"lambda": 0.8} | ALIKE, 5)]
)
def test_the_equilibria_agree_with_a_plain_solver(example, markets, change, several):
    theta = example.TRUTH | change
    u = np.random.default_rng(1).normal(size=(len(markets), 19))
    found = predicted(example.game(markets), u, theta)
    for (_, market), z, outcomes in zip(markets.iterrows(), u, found):
        xi, eta, nu = np.linalg.cholesky(example.covariance(theta)) @ z[:18].reshape(3, 6)
        presence, origin, destination, potential = (
            market.filter(like=each).to_numpy(float)
            for each in ("presence", "origin", "destination", "potential")
        )
        wn, lcc = np.eye(6)[4:]
        utility = (
            theta["demand constant"]
            + 0.76 * market["distance"]
            + 1.72 * presence
            + 0.05 * wn
            + 0.18 * lcc
            + xi
        )
        cost = np.exp(5.16 + 0.09 * market["distance"] - 0.05 * wn + 0.01 * lcc + eta) / 100
        fixed = np.exp(theta["fixed cost constant"] - 0.36 * origin - 1.51 * destination + nu + z[18])
        expected = plain_pricing.equilibria(
            utility, cost, fixed, market["size"], potential, RHO, theta["lambda"]
        )
        np.testing.assert_allclose(outcomes, np.array(sorted(expected), dtype=float), rtol=1e-7)
    assert sum(len(each) > 1 for each in found) >= several


@pytest.mark.parametrize("nesting", [0, 0.2, 0.8, 0.99])
@pytest.mark.parametrize(("centre", "spread"), [(-5, 2), (3, 3), (20, 20), (1e4, 3)])
def test_prices_solve_5_2_far_from_the_truth(nesting, centre, spread):
    rng = np.random.default_rng(0)
    appeal, enters = rng.normal(centre, spread, (6, 500)), rng.random((6, 500)) < 0.5
    enters[0] = True
    markup = oligopoly.play(np.arange(500), enters, appeal, nesting).markup
    utility = np.where(enters, appeal / (1 - nesting) - markup, -np.inf)
    inclusive = np.logaddexp.reduce(utility)
    pull = nesting + (1 - nesting) * stats.logistic.cdf((1 - nesting) * inclusive)
    assert (1 - np.exp(utility - inclusive) * pull)[enters] == pytest.approx(1 / markup[enters], abs=1e-8)


def test_the_corners_of_the_default_ranges_have_equilibria(example, markets):
    model, rng = example.game(markets), np.random.default_rng(0)
    for _ in range(40):
        theta = {name: rng.choice(ends) for name, ends in model.parameters.items()}
        assert all(predicted(model, rng.normal(size=(len(markets), 19)), theta))


def test_prices_that_do_not_converge_are_an_error(example, markets):
    fit = example.game(markets, parameters={"lambda": (0, 0.99999)}).fit()
    with pytest.raises(optmi.InputError, match=r"prices do not converge .*'lambda': 0.99999"):
        fit.test(example.TRUTH | {"lambda": 0.99999})


def test_the_parameters_are_the_papers_twenty(example, markets):
    assert list(example.game(markets).parameters) == list(example.TRUTH)
    table_3 = [[1.81, 0.49, 0.75], [0.49, 0.34, -0.68], [0.75, -0.68, 15.1]]
    assert example.covariance(example.TRUTH) == pytest.approx(np.array(table_3), abs=1e-3)


@pytest.mark.parametrize("nesting", [0.2, 0.8])
def test_the_draw_of_the_datas_own_shocks_reaches_the_statistic(example, nesting):
    """The level follows from this, as those shocks are distributed like any draw's."""
    n, theta, rng = 200, example.TRUTH | {"lambda": nesting}, np.random.default_rng(0)
    rng.normal(size=n), rng.random(19 * n)  # the example's covariates
    own = np.hstack([rng.normal(size=(n, 6, 3)).transpose(0, 2, 1).reshape(n, -1), rng.normal(size=(n, 1))])
    statistics = []
    for sign in (1, -1):
        sample = example.simulate(n, theta, 0, lambda price, sign=sign: sign * price.max(axis=2))
        fit = example.game(sample).fit(latents=[own])
        statistics.append(fit.plan(theta).statistic)
    assert max(statistics) * (1 - 1e-8) <= fit.simulated(theta)[0] <= 1.02 * max(statistics)


def pvalue(example, n, theta, seed, change):
    """In a sample that plays the dearest equilibrium."""
    sample = example.simulate(n, theta, seed, select=lambda price: price.max(axis=2))
    return example.game(sample).fit(draws=19, seed=seed, progress=False).test(theta | change).pvalue


@pytest.mark.slow
@pytest.mark.parametrize("nesting", [0.2, 0.8])
def test_at_the_truth_a_pvalue_is_at_least_uniform(example, nesting):
    found = np.array(
        [pvalue(example, 120, example.TRUTH | {"lambda": nesting}, seed, {}) for seed in range(20)]
    )
    assert found.mean() > 0.525 - 2.5 * 0.288 / np.sqrt(20)
    assert np.sum(found <= 0.05) <= stats.binom.ppf(0.99, 20, 0.05)


@pytest.mark.parametrize("change", [{"rho": 0.5}, {"rho": 2.5}, {"cost constant": 5.66}])
def test_a_wrong_value_is_rejected(example, change):
    assert pvalue(example, 400, example.TRUTH, 0, change) == 0.05


def statistic(example, data, theta=None, **options):
    return example.game(data, **options).fit().plan(theta or example.TRUTH).statistic


def test_blanks_that_the_game_explains_are_zeros(example, markets):
    blank = markets.astype(float).replace(0, np.nan)
    for firm in example.FIRMS:
        blank[f"{firm} potential"] = markets[f"{firm} potential"]
        blank[f"{firm} entry"] = markets[f"{firm} entry"].where(markets[f"{firm} potential"])
    expected = statistic(example, markets)
    assert statistic(example, blank, missing="drop") == expected
    assert (
        statistic(example, pl.DataFrame({name: each.tolist() for name, each in markets.items()})) == expected
    )
    blank.loc[3, "distance"] = np.nan
    assert example.game(blank, missing="drop").n == len(markets) - 1


def test_prices_in_dollars_give_the_same_statistic(example, markets):
    dollars = markets.assign(**100 * markets.filter(like="price"))
    options = {"price_unit": 1, "parameters": {"rho": (0.001, 0.1)}}
    found = statistic(example, dollars, example.TRUTH | {"rho": RHO / 100}, **options)
    assert found == pytest.approx(statistic(example, markets))


def test_groups_split_the_sets_of_potential_entrants(example, markets):
    markets = markets.assign(half=np.where(np.arange(40) < 20, "east", "west"))
    model = example.game(markets, groups="half")
    table = model.fit().plan(example.TRUTH).table
    assert "8 groups" in repr(model)
    assert (table["row"] % 4 == table["source"] % 4).all() and (
        table["row"] // 20 == table["source"] // 20
    ).all()


SMALL = pd.DataFrame(
    {
        "a": [1, 0, 1],
        "b": [1, 1, 0],
        "pa": [2, 0, 2],
        "pb": [3, 3, 0],
        "sa": [0.1, 0, 0.2],
        "sb": [0.2, 0.3, 0],
    },
    index=["x", "y", "z"],
).assign(size=100, can=[1, 1, 0])
DECLARED = {"entry": {"A": "a", "B": "b"}, "price": {"A": "pa", "B": "pb"}, "share": {"A": "sa", "B": "sb"}}
DECLARED |= {"size": "size", "demand": {}, "cost": {}, "fixed_cost": {}}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (
            {"sa": [10, 0, 20]},
            {},
            "'sa' holds 10 at row 'x'. An entrant's share must lie strictly between 0 and 1",
        ),
        ({"sb": [0.2, 0, 0]}, {}, "'sb' holds 0 at row 'y'. An entrant's share"),
        ({"sa": [0.8, 0, 0.2]}, {}, "at row 'x'. With it the shares sum to 1 or more"),
        ({"pa": [2, 2, 2]}, {}, "'pa' holds 2 at row 'y'. But 'A' stays out there"),
        ({"pa": [2, 0, -1]}, {}, "at row 'z'. An entrant's price must be positive"),
        ({"pa": [2, 0, np.nan]}, {}, "'pa' has a missing value .* at row 'z'"),
        ({"a": [1, np.nan, 1]}, {}, "'a' has a missing value .* at row 'y'"),
        ({"pa": [2, 0, "dear"]}, {}, "'pa' holds text"),
        ({"a": [2, 0, 1]}, {}, "'a' holds 2 at row 'x'. It must be 1 for yes"),
        ({"size": [1, 0, 1]}, {}, "at row 'y'. A market's size must be positive"),
        ({}, {"potential": {"A": "can"}}, "at row 'z'. But 'A' cannot enter there, by 'can'"),
        ({}, {"potential": {"C": "can"}}, "Unknown firm 'C'"),
        ({}, {"price": {"A": "pa"}}, "price has no column for the firm 'B'"),
        ({}, {"price": {"A": "pa", "B": "pa"}}, "'pa' is named twice"),
        ({}, {"share": ["sa", "sb"]}, "share must map each firm"),
        ({}, {"size": "Size"}, "Did you mean 'size'"),
        ({}, {"size": 100}, "size must be a column's name"),
        ({}, {"cost": {"size": "size"}}, "cost must map each firm to its labels"),
        ({}, {"demand": {"A": {"constant": 1}}}, "demand has a constant already"),
        ({}, {"demand": {"A": {"own": None}}}, "must be a column's name or a number"),
        ({}, {"demand": {"A": {"own": "pa"}}}, "both an outcome and a covariate"),
        ({}, {"groups": "a"}, "groups must not depend on the outcomes"),
        ({}, {"price_unit": 0}, "price_unit must be a positive number"),
        ({}, {"parameters": {"lamda": (0, 1)}}, "Did you mean 'lambda'"),
        ({}, {"parameters": {"lambda": (0, 1)}}, "end below 1"),
        ({}, {"parameters": {"rho": (-2, -1)}}, "'rho' must lie above 0"),
        ({}, {"parameters": {"sd nu": (0, 1)}}, "'sd nu' allows a covariance .* not positive definite"),
        (
            {},
            {"parameters": {"corr xi nu": (-1, 0)}},
            "'corr xi nu' allows a covariance .* not positive definite",
        ),
    ],
)
def test_bad_input_names_its_cause(columns, options, message):
    with pytest.raises(optmi.InputError, match=message):
        optmi.models.entry_pricing_game(SMALL.assign(**columns), **DECLARED | options)


@pytest.mark.slow
def test_the_example(example, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["pricing.py", "--markets", "120", "--draws", "19", "--n-jobs", "1"])
    example.main()
    printed = capsys.readouterr().out
    assert "rho = 1.52 is not rejected" in printed and "rho = 2.5 is rejected" in printed
    lower, upper = next(
        map(float, line.split()[1:3]) for line in printed.splitlines() if line.startswith("rho  ")
    )
    assert lower < 1.52 < upper < 2.5

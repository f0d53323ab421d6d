"""The game of Li and Henry's section 5.1, solved one market and one profile at a time."""

import itertools

import numpy as np
from scipy.optimize import root


def shares(price, utility, rho, nesting):
    """(5.1): within the nest, and of the market."""
    weight = np.exp((utility - rho * price) / (1 - nesting))
    within, odds = weight / weight.sum(), weight.sum() ** (1 - nesting)
    return within, within * odds / (1 + odds)


def prices(utility, cost, rho, nesting):
    """(5.2), among the firms given."""

    def gap(log_margin):
        within, share = shares(cost + np.exp(log_margin), utility, rho, nesting)
        return np.exp(log_margin) * rho * (1 - nesting * within - (1 - nesting) * share) / (1 - nesting) - 1

    start = np.full(len(cost), np.log((1 - nesting) / rho))
    for _ in range(30):
        start -= 0.2 * gap(start)
    found = root(gap, start, tol=1e-13).x
    assert np.abs(gap(found)).max() < 1e-9
    return cost + np.exp(found)


def equilibria(utility, cost, fixed, size, potential, rho, nesting):
    """Each equilibrium as one list of the firms' entry, prices and shares."""
    played = {}
    for profile in itertools.product(*((False, True) if can else (False,) for can in potential)):
        enters, (price, share) = np.array(profile), np.zeros((2, len(profile)))
        if enters.any():
            price[enters] = prices(utility[enters], cost[enters], rho, nesting)
            share[enters] = shares(price[enters], utility[enters], rho, nesting)[1]
        played[profile] = [*profile, *price, *share], 100 * (price - cost) * size * share - fixed

    def would_profit(profile, firm):
        return played[(*profile[:firm], True, *profile[firm + 1 :])][1][firm] >= 0

    return [
        outcome
        for profile, (outcome, _) in played.items()
        if all(would_profit(profile, firm) == profile[firm] for firm in np.flatnonzero(potential))
    ]

"""The equilibria of Li and Henry's (2026) game of entry and prices, (5.1) to (5.3), for many markets at once.

Arrays have a line for each firm. The game depends on three things alone:

- ``appeal = v - rho c``, a firm's mean utility if it priced at cost;
- ``burden``, the log of its fixed cost over ``size / rho``, in the prices' units;
- ``nesting``, the paper's lambda.

A markup is ``m = rho (p - c) / (1 - lambda)``. With ``K = lambda + (1 - lambda) G``, where G is the entrants' share
of the market and s a firm's share of G, (5.2) reads ``m (1 - s K) = 1``.

Each entrant raises the sum L of (5.1), and a firm's profit falls as L rises and depends on nothing else. So a firm
that loses money alone never enters, and one that profits beside all the others always does. Only the firms in
between are tried both ways. An equilibrium always exists: let the firms enter in order of the largest L that each
can bear.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import wrightomega

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

LAST_STEP = 1e-6  # in log(m - 1). Newton's method then has about twelve digits.
MOST_STEPS = 50  # five are usual
LARGEST_LOG = 700.0  # exp overflows past about 709


class Unsettled(ArithmeticError):
    """The prices did not converge. Its one argument is the market's position."""


class Played(NamedTuple):
    """A column for each profile of entry, with zeros for a firm that stays out.

    Attributes:
        market: Each profile's market.
        earned: The log of each entrant's variable profit, in the units of ``burden``.
    """

    market: Rows
    enters: Mask
    markup: Array
    share: Array
    earned: Array

    def only(self, kept: Mask) -> "Played":
        return Played(*(each.compress(kept, axis=-1) for each in self))


def equilibria(appeal: Array, burden: Array, potential: Mask, nesting: float) -> Played:
    """Every Nash equilibrium in pure strategies. Each market has at least one."""
    # Alone, a firm earns Lambert's W(exp(appeal - 1)), and W(exp(z)) >= f where z >= log(f) + f.
    viable = potential & (appeal - 1 >= burden + np.exp(np.minimum(burden, LARGEST_LOG)))
    together = play(np.arange(appeal.shape[1]), viable, appeal, nesting)
    doubtful = viable & (together.earned < burden)
    open_ = np.asarray(doubtful.any(axis=0))
    if not open_.any():
        return together
    tried = _both_ways(np.flatnonzero(open_), viable, doubtful, appeal, burden, nesting)
    return Played(*(np.concatenate(pair, axis=-1) for pair in zip(together.only(~open_), tried)))


def _both_ways(
    markets: Rows, viable: Mask, doubtful: Mask, appeal: Array, burden: Array, nesting: float
) -> Played:
    """Number each market's profiles in binary, with a digit for each doubtful firm, and keep the stable ones."""
    doubtful = doubtful[:, markets]
    digits = doubtful * (2 ** np.cumsum(doubtful, axis=0) // 2)
    counts = digits.sum(axis=0) + 1
    first, owner = np.cumsum(counts) - counts, np.repeat(np.arange(len(markets)), counts)
    profiles, digits, market = np.arange(len(owner)), digits[:, owner], markets[owner]
    out = (digits > 0) & ((profiles - first[owner]) & digits == 0)
    played = play(market, viable[:, market] & ~out, appeal, nesting)
    surplus = played.earned - burden[:, market]
    on_joining = np.take_along_axis(surplus, profiles + out * digits, axis=1)
    gain = np.where(played.enters, -surplus, np.where(out, on_joining, 0)).max(axis=0, initial=0)
    # The least gain from deviating is 0, unless rounding has broken a tie the wrong way.
    return played.only(gain <= np.minimum.reduceat(gain, first)[owner])


def play(market: Rows, enters: Mask, appeal: Array, nesting: float) -> Played:
    """The prices of (5.2) under each profile."""
    played = Played(market, enters, *np.zeros((3, *enters.shape)))
    profile, firm = np.nonzero(enters.T)
    if not len(firm):
        return played
    counts = enters.sum(axis=0)
    utility = appeal[firm, market[profile]] / (1 - nesting) - 1
    with np.errstate(all="ignore"):  # a profile that overflows never settles, and is reported
        log_excess, settled = _newton(utility, _Profiles(counts[counts > 0]), nesting)
    if not settled.all():
        raise Unsettled(int(market[profile[np.argmin(settled)]]))
    markup, profiles = 1 + np.exp(log_excess), _Profiles(counts[counts > 0])
    demand = _demand(utility + 1 - markup, profiles, nesting)
    log_share = demand.log_within + demand.log_inside[profiles.of]
    played.markup[firm, profile], played.share[firm, profile] = markup, np.exp(log_share)
    played.earned[firm, profile] = np.log((1 - nesting) * markup) + log_share
    return played


class _Profiles:
    """Entrants in one list, profile after profile."""

    def __init__(self, counts: Rows) -> None:
        self.counts, self.of = counts, np.repeat(np.arange(len(counts)), counts)

    def sum(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.of, values), dtype=float)

    def largest(self, values: Array) -> Array:
        found = np.full(len(self.counts), -np.inf)
        np.maximum.at(found, self.of, values)
        return found


class _Demand(NamedTuple):
    """(5.1): s and its log by entrant, and log G by profile."""

    within: Array
    log_within: Array
    log_inside: Array


def _demand(utility: Array, profiles: _Profiles, nesting: float) -> _Demand:
    top = profiles.largest(utility)
    behind = utility - top[profiles.of]
    weight = np.exp(behind)
    total = profiles.sum(weight)
    log_total = np.log(total)
    odds = (1 - nesting) * (top + log_total)
    log_inside = np.minimum(odds, 0) - np.log1p(np.exp(-np.abs(odds)))
    return _Demand(weight / total[profiles.of], behind - log_total[profiles.of], log_inside)


def _pull(demand: _Demand, nesting: float) -> tuple[Array, Array]:
    """log K, and the elasticity of K / L in L, negated."""
    inside = np.exp(demand.log_inside)
    if not nesting:
        return demand.log_inside, inside
    pull = nesting + (1 - nesting) * inside
    return np.log(pull), 1 - (1 - nesting) ** 2 * inside * (1 - inside) / pull


def _start(utility: Array, profiles: _Profiles, nesting: float) -> Array:
    """The firm ahead spends its lead over its best rival on its markup, up to a monopolist's."""
    top = profiles.largest(utility)
    leads = utility == top[profiles.of]
    rival = np.where(profiles.sum(leads) > 1, top, profiles.largest(np.where(leads, -np.inf, utility)))
    monopoly = (nesting + wrightomega((1 - nesting) * (top + 1) - 1)) / (1 - nesting)
    lead = leads * np.minimum(top - rival, monopoly)[profiles.of]
    demand = _demand(utility - lead, profiles, nesting)
    log_pulled = demand.log_within + _pull(demand, nesting)[0][profiles.of]
    start = log_pulled - np.log1p(-np.exp(log_pulled))
    ahead = np.flatnonzero(lead)
    start[ahead] = np.log(np.minimum(lead[ahead] + np.exp(start[ahead]), monopoly[profiles.of[ahead]]))
    return start


def _newton(utility: Array, profiles: _Profiles, nesting: float) -> tuple[Array, Mask]:
    """Solve ``log(m - 1) = logit(s K)``, which is nearly linear for a tiny firm and for a dominant one.

    ``utility`` is at m = 1. Returns log(m - 1) for each entrant, and whether it settled.
    """
    found, settled = np.empty(len(utility)), np.zeros(len(utility), dtype=bool)
    log_excess, left = _start(utility, profiles, nesting), np.arange(len(utility))
    for _ in range(MOST_STEPS):
        step = _step(log_excess, utility, profiles, nesting)
        # Upward, the step is taken in m itself, where it cannot overflow.
        log_excess += np.minimum(step, 0) + np.log1p(np.maximum(step, 0))
        moving = ~(profiles.sum(np.abs(step)) < LAST_STEP)
        if 2 * moving.sum() <= len(moving):  # dropping a few profiles costs more than it saves
            goes_on = moving[profiles.of]
            found[left], settled[left] = log_excess, ~goes_on
            if not moving.any():
                break
            left, log_excess, utility = left[goes_on], log_excess[goes_on], utility[goes_on]
            profiles = _Profiles(profiles.counts[moving])
    return found, settled


def _step(log_excess: Array, utility: Array, profiles: _Profiles, nesting: float) -> Array:
    """The Jacobian is diagonal plus rank one, so the change in log L comes first, and each firm's follows."""
    excess = np.exp(log_excess)
    demand = _demand(utility - excess, profiles, nesting)
    log_pull, elasticity = _pull(demand, nesting)
    rest = 1 - demand.within * np.exp(log_pull)[profiles.of]
    error = rest * (log_excess + np.log(rest) - demand.log_within - log_pull[profiles.of])
    slope = rest + excess
    weight = demand.within * excess / slope
    change = profiles.sum(weight * error) / (1 - elasticity * profiles.sum(weight))
    return -(error + (elasticity * change)[profiles.of]) / slope

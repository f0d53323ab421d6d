"""The exact definitions of (5.14) and (4.25), branch by branch, and the Params of their formulations.

Both are an infimum over theta and over a branch j1 of the largest of j1's own term and every other moment's term.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from optmi.formulations import index_bounds, spur1
from optmi.formulations.aids.elastic import elastic, switchable
from optmi.formulations.aids.tangents import moving_allowances, moving_widths
from optmi.inequalities.method import IOTA
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space.space import Space
from optmi.inequalities.spreads import Gaps, drift_params, spread
from optmi.inequalities.statistics.base import negative_part
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import generator

MARGIN = 1e-5  # of an allowance or of tau: a solution this far inside survives a solver's tolerance
# In standard errors:
MOST_MARGIN = 0.005  # a solve that aims farther inside than this stops noticeably short
BINDING = 0.01  # a term this close to the objective may set it
IDLE_BY = 0.7  # a row this far below the floor stays below it while the allowances are renewed
MAY_BIND = 16  # the branch and the moments with the largest terms, to whose allowances the drift is fitted
ROUNDING = 1e-12  # of the largest eigenvalue


class Levels(NamedTuple):
    """What a branch's objective reads besides nu*, as in ``Terms``. Each has a row for each moment."""

    t: Array
    allowance: Array
    width: Array


@dataclass(frozen=True, eq=False)
class Terms:
    """What a definition needs at one theta, whatever the draw.

    Attributes:
        allowance: kappa times the standard deviation (5.9), or sd3.
        violation: By how much each branch is not allowed here. Zero where it is.
        width: kappa times sd2, for (4.25).
        slopes: Gives (k, k), each allowance's derivative in each t. Only a solve calls it.
    """

    at: Snapshot
    allowance: Array
    violation: Array
    width: Array
    slopes: Callable[[], Array]

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.at.t[:, None], self.allowance[:, None], self.width[:, None])


@dataclass(frozen=True, eq=False)
class Branches:
    """``level`` is the index for (5.14), and the relaxation for (4.25)."""

    space: Space
    level: float
    kappa: float
    tau: float

    name = ""
    loose_floors = True  # whether most draws end well above their floor
    far_starts = 1  # for each branch that may win a draw, with many parameters

    @property
    def least(self) -> float:
        return self.space.root_n * self.level

    def terms(self, at: Snapshot) -> Terms:
        raise NotImplementedError

    def violated(self, t: Array) -> Array:
        """root n Delta_j, or root n r_j."""
        raise NotImplementedError

    def parts(self, levels: Levels, nu: Array) -> tuple[Array, Array]:
        """Each moment's term as the branch, and as one of the others, for nu* of shape (k, draws)."""
        raise NotImplementedError

    def floor(self, nu: Array) -> Array:
        """What a branch's own term cannot go below."""
        raise NotImplementedError

    def highest_t(self, terms: Terms) -> Array:
        """The t above which a branch is not allowed, or cannot lower the floor."""
        raise NotImplementedError

    def additive_width(self, rows: Rows, t: Array) -> Array:
        """The widths of some additive moments, each at the t values in its row. Only (4.25) reads them."""
        return np.zeros(t.shape)

    def model(self) -> Any:
        raise NotImplementedError

    def params(
        self, terms: Terms, nu: Array, branch: int, objective: float
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The Params for one branch, and a start for each variable but theta, given the objective there."""
        raise NotImplementedError

    def same_pieces(
        self, params: dict[str, Any], terms: Terms, nu: Array, branch: int, objective: float
    ) -> bool:
        """Whether a solve from here would take the same piece of each min as these Params do."""
        return True

    def objectives(self, levels: Levels, nu: Array) -> Array:
        """(k, draws): each branch's objective, whether or not the branch is allowed here."""
        return largest_terms(*self.parts(levels, nu))

    def violations(self, t: Array, allowance: Array, reach: Array | float = 0.0) -> Array:
        """By how much each branch is not allowed, at least, for t values within ``reach`` of these.

        The rules on j1 have the same form in (5.14) and (4.25).
        """
        low, high = self.violated(t + reach), self.violated(t - reach)
        worst = low.max(axis=0)
        broken = np.maximum(worst - high, low - self.least) - allowance
        return np.maximum(broken, np.maximum(worst - self.least - self.tau, 0.0))

    def _terms(self, at: Snapshot, allowance: Array, width: Array, slopes: Callable[[], Array]) -> Terms:
        outside = self.space.root_n * self.space.shortfall(at.point)
        violation = np.maximum(self.violations(at.t, allowance), outside)
        return Terms(at, allowance, violation, width, cache(slopes))

    def _branch(self, terms: Terms, nu: Array, branch: int) -> dict[str, Any]:
        """The Params that choose a branch, and those of the allowances' tangents."""
        t, own = terms.at.t, terms.allowance[branch]
        chosen, rest = np.arange(len(t)) == branch, terms.slopes().copy()
        slope = rest.diagonal().copy()
        np.fill_diagonal(rest, 0.0)
        cross = rest[:, branch].copy()
        rest[:, branch] = 0.0
        others = np.where(chosen, np.inf, self.parts(terms.levels, nu[:, None])[1][:, 0])
        drift = drift_params(rest, np.argsort(others, kind="stable")[-MAY_BIND:])
        level = terms.allowance - slope * t - cross * t[branch] - drift["effect"] @ (drift["cause"] @ t)
        # A start that just missed the branch shows how far the tangent is off, so aim that much further in.
        margin = own * MARGIN + min(terms.violation[branch] / 2, MOST_MARGIN, own / 2)
        return drift | {
            "branch": chosen,
            "allowance_level": level,
            "allowance_slope": slope,
            "allowance_cross": cross,
            "margin": margin,
        }


class UpperBound(Branches):
    """(5.14)."""

    name = "index-upper"

    def terms(self, at: Snapshot) -> Terms:
        first, second = self._additive_parts if self.space.sample.additive else self._normal_parts(at)
        simulated = second * (-0.5 * at.mean * ~at.constant)[:, None]  # (5.9)
        simulated += first
        gaps = Gaps(simulated, simulated.max(axis=0))

        def slopes() -> Array:
            top = simulated.argmax(axis=0), np.arange(simulated.shape[1])
            return -0.5 * self.kappa / at.root_n * gaps.slopes(top[0], second[top], second)

        return self._terms(at, self.kappa * gaps.sd, gaps.sd, slopes)

    def violated(self, t: Array) -> Array:
        return -t

    def parts(self, levels: Levels, nu: Array) -> tuple[Array, Array]:
        return -nu, (-levels.t - self.least - levels.allowance) - nu  # (5.8)

    def floor(self, nu: Array) -> Array:
        return -nu

    def highest_t(self, terms: Terms) -> Array:
        return terms.allowance - self.least

    def model(self) -> Any:
        m = moving_allowances(index_bounds.upper(self.space, self.level, self.tau * (1 - MARGIN)))
        return elastic(m, [m.near_minimum, m.branch_near_worst, m.phi_is_finite])

    def params(
        self, terms: Terms, nu: Array, branch: int, objective: float
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        start = {"largest": objective, "worst_gap": -terms.at.t.min() - self.least}
        return self._branch(terms, nu, branch), start

    def _normal_parts(self, at: Snapshot) -> list[Array]:
        """The root of (5.11) times the normal draws: the rows for the means, and those for the variances."""
        both = np.hstack([at.scores, (at.scores**2 - 1) * ~at.constant])
        values, vectors = np.linalg.eigh((both.T * at.weights.sample) @ both)
        roots = np.sqrt(np.where(values > ROUNDING * values[-1], values, 0.0))
        return np.split(((vectors * roots) @ vectors.T) @ self._normals, 2)

    @cached_property
    def _additive_parts(self) -> list[Array]:
        return self._normal_parts(self.space.sample.at(self.space.origin))

    @cached_property
    def _normals(self) -> Array:
        sample = self.space.sample
        shape = sample.units.draws, 2 * len(sample.names)
        return generator(sample.units.resampler.seed, "standard deviations").standard_normal(shape).T.copy()


class Robust(Branches):
    """(4.25)."""

    name = "spur1"
    loose_floors = False
    far_starts = 2  # its pieces give a branch more local minima

    def terms(self, at: Snapshot) -> Terms:
        violated = negative_part(at.resampled_t)
        gaps = Gaps(violated, violated.min(axis=0))

        def slopes() -> Array:
            rates = (at.resampled_t < 0) / at.resamples[1]
            worst = violated.argmin(axis=0), np.arange(violated.shape[1])
            return self.kappa * gaps.slopes(worst[0], rates[worst], rates)

        return self._terms(at, self.kappa * gaps.sd, self._width(at), slopes)

    def violated(self, t: Array) -> Array:
        return np.maximum(-t, 0.0)

    def parts(self, levels: Levels, nu: Array) -> tuple[Array, Array]:
        """chi of (4.21) is -nu*, but no lower than min(t - width, 0), and if positive less max(t + width, 0)."""
        t, allowance, width = levels
        chi = np.maximum(-nu, np.minimum(t - width, 0.0))
        chi -= np.minimum(np.maximum(chi, 0.0), np.maximum(t + width, 0.0))
        return chi, chi + (self.violated(t) - self.least - allowance)  # (4.22)

    def floor(self, nu: Array) -> Array:
        return np.minimum(-nu, 0.0)

    def highest_t(self, terms: Terms) -> Array:
        return np.where(self.least > terms.allowance, terms.allowance - self.least, terms.width)

    def model(self) -> Any:
        m = moving_allowances(moving_widths(spur1.spur1(self.space, self.level, self.tau * (1 - MARGIN))))
        return elastic(switchable(m, m.terms), [m.in_set_estimate, m.branch_near_worst, m.phi_is_finite])

    def params(
        self, terms: Terms, nu: Array, branch: int, objective: float
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        t, positive, piece = terms.at.t, nu >= 0, self._pieces(terms, nu, branch, objective)
        offset, slope = np.where(positive, -1.0, 1.0) * [terms.width, self._width_slopes(terms)]
        params = {"positive": positive, "piece": piece, "branch_violated": t[branch] < 0}
        params |= {"c_offset": offset - slope * t, "c_slope": slope}
        largest = max(objective, t[branch] + offset[branch]) if piece[branch] > 0 else objective
        start = {"largest": largest, "worst_violation": max(-t.min(), 0.0)}
        params["idle"] = self._idle(terms, nu, branch, piece, offset)
        return params | self._branch(terms, nu, branch), start

    def same_pieces(
        self, params: dict[str, Any], terms: Terms, nu: Array, branch: int, objective: float
    ) -> bool:
        chi, others = self.parts(terms.levels, nu[:, None])
        others[branch] = chi[branch]
        binds = others[:, 0] > objective - BINDING
        changed = self._pieces(terms, nu, branch, objective) != params["piece"]
        return not (changed & binds).any() and (terms.at.t[branch] < 0) == params["branch_violated"]

    def _pieces(self, terms: Terms, nu: Array, branch: int, objective: float) -> Array:
        sign = np.where(nu >= 0, 1.0, -1.0)
        piece = sign * (sign * terms.at.t < terms.width)
        if nu[branch] >= 0 and objective <= IOTA:
            piece[branch] = 1.0  # the other piece is never below zero, which is already attained
        return piece

    def _idle(self, terms: Terms, nu: Array, branch: int, piece: Array, offset: Array) -> Array:
        """inf for each row of the formulation's ``terms`` that stays well below the floor all over the search set.

        A moment has four rows. Each adds one of the two lines in t whose larger is chi, and one of those for [t]_.
        """
        idle = np.zeros((len(nu), 2, 2))
        if self.space.sample.additive:  # otherwise nu moves too much to tell
            chi_lines = (np.minimum(-nu, 0.0), 0.0), (np.maximum(-nu, 0.0) + piece * offset, piece)
            needed = self.least + terms.allowance + min(-nu[branch], 0.0) - IDLE_BY
            for a, b in itertools.product(range(2), repeat=2):
                level, slope = chi_lines[a][0], chi_lines[a][1] + (-1.0, 0.0)[b]
                at_lowest_t = level + slope * (-self.least - self.tau)
                idle[(slope <= 0) & (at_lowest_t < needed), a, b] = np.inf
        idle[branch] = [0.0, np.inf]  # [t]_ does not enter the branch's own rows
        return idle

    def additive_width(self, rows: Rows, t: Array) -> Array:
        a, b, c = (each[rows, None] for each in self._additive_variance)
        return self.kappa * np.sqrt(np.maximum((a * t + 2 * b) * t + c, IOTA**2))

    def _width(self, at: Snapshot) -> Array:
        if self.space.sample.additive:
            return self.additive_width(np.arange(len(at.t)), at.t[:, None])[:, 0]
        return self.kappa * spread(at.resampled_t)

    def _width_slopes(self, terms: Terms) -> Array:
        """Each in its own t. Unless the moments are additive, t says too little of a width."""
        if not self.space.sample.additive:
            return np.zeros(len(terms.width))
        a, b, _ = self._additive_variance
        return self.kappa**2 * (a * terms.at.t + b) / terms.width

    @cached_property
    def _additive_variance(self) -> tuple[Array, ...]:
        """A resample's t is linear in the sample's, so its variance is a quadratic in it."""
        line = self.space.sample.at(self.space.origin).resampled_line
        slope, level = (x - x.mean(axis=1, keepdims=True) for x in line)
        return tuple((x * y).mean(axis=1) for x, y in ((slope, slope), (slope, level), (level, level)))


def largest_terms(own: Array, other: Array) -> Array:
    """For each branch, the largest of its own term and every other moment's. It overwrites ``other``."""
    cases = np.arange(other.shape[1])
    top = other.argmax(axis=0), cases
    largest = np.maximum(own, other[top])
    other[top] = -np.inf
    largest[top] = np.maximum(own[top], other.max(axis=0))
    return largest

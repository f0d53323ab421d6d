"""The exact definitions of (5.14) and (4.25), branch by branch, and the Params of their formulations.

Both are an infimum over theta and over a branch j1 of the largest of j1's own term and every other moment's term.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from formulations import index_bounds, spur1
from optmi.inequalities.methods.spur import spread
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.search.space import Space
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator

MARGIN = 1e-5  # of an allowance or of tau: a solution this far inside survives a solver's tolerance


@dataclass(frozen=True, eq=False)
class Terms:
    """What a definition needs at one theta, whatever the draw.

    Attributes:
        allowance: kappa times the standard deviation (5.9), or sd3.
        violation: By how much each branch is not allowed here. Zero where it is.
        width: kappa times sd2, for (4.25).
    """

    at: Snapshot
    allowance: Array
    violation: Array
    width: Array


@dataclass(frozen=True, eq=False)
class Branches:
    """``level`` is the index for (5.14), and the relaxation for (4.25)."""

    space: Space
    level: float
    kappa: float
    tau: float

    name = ""

    @property
    def least(self) -> float:
        return self.space.root_n * self.level

    def terms(self, at: Snapshot) -> Terms:
        raise NotImplementedError

    def parts(self, terms: Terms, nu: Array) -> tuple[Array, Array]:
        """Each moment's term as the branch, and as one of the others, for nu* of shape (k, draws)."""
        raise NotImplementedError

    def floor(self, nu: Array) -> Array:
        """What a branch's own term cannot go below."""
        raise NotImplementedError

    def highest_t(self, terms: Terms) -> Array:
        """The t above which a branch is not allowed, or cannot lower the floor."""
        raise NotImplementedError

    def model(self) -> Any:
        raise NotImplementedError

    def params(self, terms: Terms, nu: Array, branch: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """The Params for one branch, and the start of the variable that holds the worst violation."""
        raise NotImplementedError

    def objectives(self, terms: Terms, nu: Array) -> Array:
        """(k, draws): each branch's objective, whether or not the branch is allowed here."""
        own, other = self.parts(terms, nu)
        top, draws = other.argmax(axis=0), np.arange(nu.shape[1])
        values = np.maximum(own, other[top, draws])
        other[top, draws] = -np.inf
        values[top, draws] = np.maximum(own[top, draws], other.max(axis=0))
        return values

    def _terms(self, at: Snapshot, violated: Array, allowance: Array, width: Array) -> Terms:
        """``violated`` is root n Delta_j, or root n r_j. The rules on j1 have the same form in both."""
        worst = violated.max()
        broken = np.maximum(worst - violated, violated - self.least) - allowance
        outside = max(worst - self.least - self.tau, self.space.root_n * self.space.shortfall(at.point), 0.0)
        return Terms(at, allowance, np.maximum(broken, outside), width)

    def _branch(self, terms: Terms, branch: int) -> dict[str, Any]:
        chosen = np.arange(len(terms.allowance)) == branch
        allowance = terms.allowance[branch] * (1 - MARGIN)
        return {"branch": chosen, "allowance": terms.allowance, "branch_allowance": allowance}


class UpperBound(Branches):
    """(5.14)."""

    name = "index-upper"

    def terms(self, at: Snapshot) -> Terms:
        first, second = self._additive_parts if self.space.sample.additive else self._normal_parts(at)
        simulated = second * (-0.5 * at.mean[:, None])  # (5.9)
        simulated += first
        simulated -= simulated.max(axis=0)
        allowance = self.kappa * spread(simulated)
        return self._terms(at, -at.t, allowance, allowance)

    def parts(self, terms: Terms, nu: Array) -> tuple[Array, Array]:
        return -nu, (-terms.at.t - self.least - terms.allowance)[:, None] - nu  # (5.8)

    def floor(self, nu: Array) -> Array:
        return -nu

    def highest_t(self, terms: Terms) -> Array:
        return terms.allowance - self.least

    def model(self) -> Any:
        return index_bounds.upper(self.space, self.level, self.tau * (1 - MARGIN))

    def params(self, terms: Terms, nu: Array, branch: int) -> tuple[dict[str, Any], dict[str, Any]]:
        return self._branch(terms, branch), {"worst_gap": -terms.at.t.min() - self.least}

    def _normal_parts(self, at: Snapshot) -> list[Array]:
        """The root of (5.11) times the normal draws: the rows for the means, and those for the variances."""
        both = np.hstack([at.scores, at.scores**2 - 1])
        values, vectors = np.linalg.eigh((both.T * at.weights.sample) @ both)
        roots = np.sqrt(np.where(values > 1e-12 * values[-1], values, 0.0))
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

    def terms(self, at: Snapshot) -> Terms:
        violations = np.minimum(at.resampled_t, 0.0)
        violations -= violations.min(axis=0)
        return self._terms(
            at, np.maximum(-at.t, 0.0), self.kappa * spread(violations), self.kappa * self._sd2(at)
        )

    def parts(self, terms: Terms, nu: Array) -> tuple[Array, Array]:
        t = terms.at.t[:, None]
        c = t + np.where(nu >= 0, -terms.width[:, None], terms.width[:, None])
        chi = np.minimum(c, 0.0) - np.minimum(nu + c, 0.0)  # (4.21)
        return chi, chi + (np.maximum(-t, 0.0) - self.least - terms.allowance[:, None])  # (4.22)

    def floor(self, nu: Array) -> Array:
        return np.minimum(-nu, 0.0)

    def highest_t(self, terms: Terms) -> Array:
        return np.where(self.least > terms.allowance, terms.allowance - self.least, terms.width)

    def model(self) -> Any:
        return spur1.spur1(self.space, self.level, self.tau * (1 - MARGIN))

    def params(self, terms: Terms, nu: Array, branch: int) -> tuple[dict[str, Any], dict[str, Any]]:
        t, positive = terms.at.t, nu >= 0
        sign = np.where(positive, 1.0, -1.0)
        piece = sign * (sign * t < terms.width)
        if positive[branch]:
            piece[branch] = 1.0  # the other piece is never below zero, which the start already attains
        params = {
            "positive": positive,
            "piece": piece,
            "c_offset": -sign * terms.width,
            "branch_violated": t[branch] < 0,
        }
        return params | self._branch(terms, branch), {"worst_violation": max(-t.min(), 0.0)}

    def _sd2(self, at: Snapshot) -> Array:
        if not self.space.sample.additive:
            return spread(at.resampled_t.copy())
        a, b, c = self._additive_variance
        return np.sqrt(np.maximum((a * at.t + 2 * b) * at.t + c, 1e-12))

    @cached_property
    def _additive_variance(self) -> tuple[Array, ...]:
        """A resample's t is linear in the sample's, so its variance is a quadratic in it."""
        shift, ratio, _ = self.space.sample.at(self.space.origin).resamples
        slope, level = (
            x - x.mean(axis=1, keepdims=True) for x in (1 / ratio, self.space.root_n * shift / ratio)
        )
        return tuple((x * y).mean(axis=1) for x, y in ((slope, slope), (slope, level), (level, level)))

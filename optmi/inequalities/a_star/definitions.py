"""The definitions of (4.25), (5.14) and (5.15) in Andrews and Kwon (2022), branch by branch.

Each is an infimum, over theta and over a branch j1, of the largest of j1's own term and every other moment's term.
Each has three forms here: its value for all the draws at one theta; one draw's ``rows`` for a step, in which every
quantity is a value and then its slopes; and the Params of its formulation.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optmi.formulations import index_bounds, spur1
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space import Space, plus
from optmi.inequalities.spreads import IOTA, Process
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator

AT_MINIMUM = 5e-4  # in standard errors: a theta this close to the least value counts as a minimiser
COULD_BIND = 3  # times kappa, above the worst t: each of two t values can be off by well over kappa
ROUNDING = 1e-12  # of the largest eigenvalue
Params = dict[str, Any]


class Levels(NamedTuple):
    """What a branch's objective reads besides nu*, with a row for each moment.

    Attributes:
        allowance: kappa times the standard deviation (5.9), or sd3.
        width: kappa times sd2, for (4.25).
    """

    t: Array
    allowance: Array
    width: Array


@dataclass(frozen=True, eq=False)
class Definition:
    """The search set is where no t is below ``-least - tau``. ``level`` is the index, or for (4.25) the relaxation.

    ``anchors`` are points spread through that set.
    """

    space: Space
    level: float
    kappa: float
    tau: float
    anchors: Array
    _at_anchors: dict[int, Process] = field(default_factory=dict)

    name = ""

    @property
    def least(self) -> float:
        return self.space.root_n * self.level

    @property
    def branches(self) -> int:
        return len(self.space.sample.names)

    @property
    def work(self) -> int:
        """About how many products it takes to simulate the standard deviations at one theta."""
        return self.space.sample.work

    def process(self, at: Snapshot) -> Process:
        """The draws behind those. Where they are costly, as in a large sample, the nearest anchor's stand in."""
        if not self.space.costly(self.work):
            return self._process(at)
        nearest = int(np.linalg.norm(self.space.frame.distance(self.anchors, at.point), axis=1).argmin())
        if nearest not in self._at_anchors:
            self._at_anchors[nearest] = self._process(self.space.sample.at(self.anchors[nearest]))
        return self._at_anchors[nearest]

    def _process(self, at: Snapshot) -> Process:
        raise NotImplementedError

    def levels(self, process: Process, t: Array) -> Levels:
        raise NotImplementedError

    def violated(self, t: Array) -> Array:
        """root n Delta_j, or root n r_j."""
        raise NotImplementedError

    def parts(self, levels: Levels, nu: Array) -> tuple[Array, Array]:
        """Each moment's term as the branch, and as one of the others, for nu* of shape (k, draws)."""
        raise NotImplementedError

    def floor(self, levels: Levels, nu: Array) -> Array:
        """What each branch's objective cannot go below, whatever the t values are."""
        raise NotImplementedError

    def terms(self, levels: Levels, nu: Array, branch: int, best: float) -> Array:
        """The rows whose largest is a branch's objective near here. ``best`` is the draw's least value so far."""
        raise NotImplementedError

    def model(self) -> Any:
        raise NotImplementedError

    def params(self, levels: Levels, nu: Array, branch: int) -> tuple[Params, Params]:
        """The Params of one branch, and a start for each variable but theta."""
        raise NotImplementedError

    def objectives(self, levels: Levels, nu: Array) -> Array:
        """(branches, draws): each branch's objective, whether or not it is allowed here."""
        own, other = self.parts(levels, nu)
        largest = other.max(axis=0)
        top = other == largest
        second = np.where(top.sum(axis=0) > 1, largest, np.where(top, -np.inf, other).max(axis=0))
        return np.maximum(own, np.where(top, second, largest))

    def attained(self, point: Array) -> Array:
        """Each draw's value at one theta, which its A* is at most."""
        at = self.space.sample.at(point)
        levels = self.levels(self.process(at), at.t[:, None])
        values = self.objectives(levels, at.resampled_t - at.t[:, None])
        return values[self.violations(levels) == 0].min(axis=0, initial=np.inf)

    def violations(self, levels: Levels) -> Array:
        """By how much each branch is not allowed. The rules on j1 have the same form in (5.14) and (4.25)."""
        violated = self.violated(levels.t[:, 0])
        broken = np.maximum(violated.max() - violated, violated - self.least) - levels.allowance[:, 0]
        return np.maximum(broken, max(violated.max() - self.least - self.tau, 0.0))

    def limits(self, levels: Levels, branch: int) -> Array:
        """The same as rows, for one branch."""
        t, allowance = levels.t, levels.allowance[branch]
        own = -t[branch] * (self.violated(t[branch, 0]) == -t[branch, 0])
        near_worst = -t - own - allowance
        near_worst[branch] = plus(-t[branch] - allowance, -self.least)
        return np.concatenate([near_worst, plus(-t, -self.least - self.tau)])

    def _branch(self, levels: Levels, nu: Array, branch: int) -> tuple[Params, Params]:
        params = {"branch": np.arange(len(nu)) == branch, "allowance": levels.allowance[:, 0]}
        return params, {"largest": self.objectives(levels, nu)[branch, 0]}


class UpperBound(Definition):
    """(5.14)."""

    name = "index-upper"

    @property
    def work(self) -> int:
        sample = self.space.sample
        return (
            1
            if sample.additive
            else (2 * len(sample.names)) ** 2 * (len(sample.weights.sample) + sample.units.draws)
        )

    def _process(self, at: Snapshot) -> Process:
        """(5.9) with its sign changed, so that the worst moment is the least."""
        return self._additive_process if self.space.sample.additive else self._normal_process(at)

    def levels(self, process: Process, t: Array) -> Levels:
        return Levels(t, self.kappa * process.sd_above_least(t), t)

    def violated(self, t: Array) -> Array:
        return -t

    def parts(self, levels: Levels, nu: Array) -> tuple[Array, Array]:
        return -nu, (-levels.t - self.least - levels.allowance) - nu  # (5.8)

    def floor(self, levels: Levels, nu: Array) -> Array:
        return -nu

    def terms(self, levels: Levels, nu: Array, branch: int, best: float) -> Array:
        terms = plus(-levels.t - levels.allowance - nu, -self.least)
        terms[branch] = -nu[branch]
        return terms

    def model(self) -> Any:
        return index_bounds.upper(self.space, self.level, self.tau)

    def params(self, levels: Levels, nu: Array, branch: int) -> tuple[Params, Params]:
        params, start = self._branch(levels, nu, branch)
        return params, start | {"worst_gap": -levels.t.min() - self.least}

    def _normal_process(self, at: Snapshot) -> Process:
        """The root of (5.11) times the normal draws, which has rows for the means and rows for the variances."""
        both = np.concatenate([at.scores, (at.scores**2 - 1) * ~at.constant], axis=1)
        both *= np.sqrt(at.weights.sample)[:, None]
        values, vectors = np.linalg.eigh(both.T @ both)
        roots = np.sqrt(np.where(values > ROUNDING * values[-1], values, 0.0))
        means, variances = np.split(((vectors * roots) @ vectors.T) @ self._normals, 2)
        return Process(variances * (~at.constant / (2 * at.root_n))[:, None], -means)

    @cached_property
    def _additive_process(self) -> Process:
        return self._normal_process(self.space.sample.at(self.space.origin))

    @cached_property
    def _normals(self) -> Array:
        shape = self.space.sample.units.draws, 2 * len(self.space.sample.names)
        return generator(self.space.seed, "standard deviations").standard_normal(shape).T.copy()


class LowerBound(UpperBound):
    """(5.15), whose search set is the index's minimisers. It has one branch."""

    name, branches = "index-lower", 1

    def objectives(self, levels: Levels, nu: Array) -> Array:
        return -nu[self._kept(levels)].min(axis=0, keepdims=True)

    def floor(self, levels: Levels, nu: Array) -> Array:
        return self.objectives(levels, nu)

    def violations(self, levels: Levels) -> Array:
        return np.maximum(-levels.t[:, :1].min(axis=0) - self.least - self.tau, 0.0)

    def terms(self, levels: Levels, nu: Array, branch: int, best: float) -> Array:
        return np.where(self._kept(levels)[:, None], -nu, -nu[levels.t[:, 0].argmin()])

    def limits(self, levels: Levels, branch: int) -> Array:
        return plus(-levels.t, -self.least - self.tau)

    def model(self) -> Any:
        return index_bounds.lower(self.space, self.level, self.tau)

    def params(self, levels: Levels, nu: Array, branch: int) -> tuple[Params, Params]:
        kept, gap = self._kept(levels), -levels.t[:, 0] - self.least
        ceiling = np.where(kept, self.tau, np.maximum(-levels.allowance[:, 0], gap))
        start = {"largest": self.objectives(levels, nu).item()}
        return {"dropped": np.where(kept, 0.0, np.inf), "ceiling": ceiling}, start

    def cautious(self, at: Snapshot) -> Array:
        """Two more rows of draws, since the paper's reject a true model too often.

        Its selection measures from the worst moment, which is low by chance. So the first is the largest -nu* over the
        moments that could be the worst. Its draws miss the noise of a variance that a few units hold. So the second is
        the largest studentised mean, but only for a violated model: where there is slack, nu* can be far less noisy.
        """
        above = (at.t - at.t.min()) / self.kappa
        wide = (at.t[:, None] - at.resampled_t)[above <= COULD_BIND].max(axis=0)
        return np.array([wide, -at.studentized[above <= 1].min(axis=0) if at.t.min() < 0 else wide])

    def _kept(self, levels: Levels) -> NDArray[np.bool_]:
        """Where phi(-xi) is finite. The worst moment always is, at an exact minimiser."""
        return np.asarray(levels.t[:, 0] - levels.t[:, 0].min() <= levels.allowance[:, 0])


class Robust(Definition):
    """(4.25)."""

    name = "spur1"

    def _process(self, at: Snapshot) -> Process:
        return Process(*at.resampled_line)

    def levels(self, process: Process, t: Array) -> Levels:
        return Levels(t, self.kappa * process.sd_of_violations(t), self.kappa * process.sd(t))

    def violated(self, t: Array) -> Array:
        return np.maximum(-t, 0.0)

    def parts(self, levels: Levels, nu: Array) -> tuple[Array, Array]:
        """chi of (4.21) is -nu*, but no lower than min(t - width, 0), and if positive less max(t + width, 0)."""
        t, allowance, width = levels
        chi = np.maximum(-nu, np.minimum(t - width, 0.0))
        chi -= np.minimum(np.maximum(chi, 0.0), np.maximum(t + width, 0.0))
        return chi, chi + (self.violated(t) - self.least - allowance)  # (4.22)

    def floor(self, levels: Levels, nu: Array) -> Array:
        return np.minimum(-nu, 0.0)

    def terms(self, levels: Levels, nu: Array, branch: int, best: float) -> Array:
        """As in the formulation, chi is the larger of two rows, and so is the violation."""
        positive, piece = nu[:, :1] >= 0, self._pieces(levels, nu, branch, best)[:, None]
        c = piece * (levels.t + np.where(positive, -levels.width, levels.width))
        chi = np.concatenate([-nu * positive, c - nu * ~positive]).reshape(2, *nu.shape)
        met = plus(-levels.allowance, -self.least)
        b = np.array([met, met - levels.t])
        b[:, branch] = 0.0
        return (chi[:, None] + b).reshape(-1, nu.shape[1])

    def model(self) -> Any:
        return spur1.spur1(self.space, self.level, self.tau)

    def params(self, levels: Levels, nu: Array, branch: int) -> tuple[Params, Params]:
        (params, start), t, positive = self._branch(levels, nu, branch), levels.t[:, 0], nu[:, 0] >= 0
        params |= {"positive": positive, "piece": self._pieces(levels, nu, branch, np.inf)}
        params |= {
            "c_offset": np.where(positive, -1, 1) * levels.width[:, 0],
            "branch_violated": t[branch] < 0,
        }
        return params, start | {"worst_violation": max(-t.min(), 0.0)}

    def _pieces(self, levels: Levels, nu: Array, branch: int, best: float) -> Array:
        """The piece of each min in chi that is active here: 1 for c, -1 for -c, and 0 for 0."""
        sign = np.where(nu[:, 0] >= 0, 1.0, -1.0)
        piece = sign * (sign * levels.t[:, 0] < levels.width[:, 0])
        if sign[branch] > 0 and best <= IOTA:
            piece[branch] = 1.0  # the other piece is never below zero, which is already attained
        return piece

"""The refined conditional chi-squared test of Cox and Shi (2023), on the whole of theta.

It is the test of ``optmi.linear``, with the t values as estimates and their correlations as the variance.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtr

from optmi.inequalities.calibration.opposites import Opposites
from optmi.inequalities.method import Guide, Method, Setting, Verdict
from optmi.inequalities.sample.cell import Cell
from optmi.inequalities.sample.snapshot import CERTAIN, Snapshot
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.linear.methods.chi_squared import BINDING, Nearest, RefinedChiSquared
from optmi.linear.polyhedron import Normals, Polyhedron
from optmi.linear.system import NOISELESS, System
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog


class RCC(Method):
    """QLR against a chi-squared with the rank of the moments that bind. An equality is two opposite rows."""

    label = "RCC"
    usual_statistic = "qlr"
    only_statistic = "the squared distance to the null"
    fixed_selection = "selects no moments"
    simulated = studentizes = False
    correlated = True
    screens = False
    unprovable = ""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._solvers = SolverChoice({"profiled-qlr": setting.solvers["profiled-qlr"]}, catalogue.LINEAR)
        self._kept: tuple[Array, Polyhedron] | None = None

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        found = self._test(at, log).verdict_at(self._nearest(at, at.t, log))
        return Verdict(found.statistic, found.critical_value, found.pvalue, notes=(found.note,))

    def compare(self, at: Snapshot, log: SolveLog) -> tuple[float, float]:
        near = self._nearest(at, at.t, log)
        return (math.inf, self._highest(at)) if near is None else (near.statistic, self._critical_value(near))

    def score(self, at: Snapshot, log: SolveLog) -> float:
        return self.compare(at, log)[0]

    def evaluate(self, t: Array, columns: Rows, at: Snapshot, log: SolveLog) -> Array:
        mirrored = np.concatenate([t, -t[self.sample.inequalities :]])
        found = (self._nearest(at, each, log) for each in mirrored.T)
        return np.array([math.inf if near is None else near.statistic for near in found])

    def guide(self, at: Snapshot) -> Guide:
        """A moment leaves the degrees of freedom when it stops binding at the nearest point of the null."""
        near, room = self._nearest(at, at.t, SolveLog()), -at.t
        if near is not None:
            binding, room = near.mean >= -BINDING, near.mean.copy()
            inverse = np.linalg.pinv(self._polyhedron(at).system.root[binding], NOISELESS)
            room[binding] = np.maximum(near.residual @ inverse / (inverse**2).sum(axis=0), 0.0)
        room[Opposites.at([at]).equalities] = np.inf
        redundant = (room >= 0).sum() - (near.freedom if near else 0)
        return Guide(at.t + room, by_count=lambda count: float(chdtri(max(count - redundant, 1), self.alpha)))

    def ceiling(self, cell: Cell, log: SolveLog) -> float:
        """In the metric of the correlations, the nearest point of the null moves no farther than t does."""
        at, half = cell.worst, (cell.t.high - cell.t.low) / 2
        root = self._polyhedron(at).system.root
        if root.shape[0] > root.shape[1] or not np.isfinite(half).all():
            return self._highest(at)
        reach = math.sqrt(half @ np.abs(np.linalg.inv(root @ root.T)) @ half)
        near = self._nearest(at, cell.t.low + half, log)
        assert near is not None  # with full rank, every t has a nearest point
        slack = np.maximum(-near.mean - reach, 0.0)
        binding = slack <= BINDING
        if binding.sum() != 1:
            return float(chdtri(max(binding.sum(), 1), self.alpha))
        tau = (slack[~binding] / (1 - root[~binding] @ root[binding][0])).min(initial=np.inf)
        return float(chdtri(1, 2 * self.alpha * ndtr(tau)))

    def formulation(self, at: Snapshot, description: str) -> Formulation:
        return self._polyhedron(at).distance.formulation({"y": self._violations(at, at.t)}, None, description)

    def _singular(self, at: Snapshot) -> bool:
        """No matrix is inverted."""
        return False

    def _critical_value(self, near: Nearest) -> float:
        """Where nothing is violated any value accepts, and a search needs the one that it will meet first."""
        return near.critical_value(near.taus.min()) if near.freedom else float(chdtri(1, 2 * self.alpha))

    def _highest(self, at: Snapshot) -> float:
        return float(chdtri(self._polyhedron(at).system.root.shape[1], self.alpha))

    def _nearest(self, at: Snapshot, t: Array, log: SolveLog) -> Nearest | None:
        """None where the moments that have no noise, or such a combination of them, cannot hold."""
        return None if at.impossible else self._test(at, log).nearest_to(self._violations(at, t))

    def _violations(self, at: Snapshot, t: Array) -> Array:
        """A constant moment that holds never binds."""
        return np.where(at.constant & (at.level >= 0), -CERTAIN, -t)

    def _test(self, at: Snapshot, log: SolveLog) -> RefinedChiSquared:
        return RefinedChiSquared(self._polyhedron(at), self.alpha, log)

    def _polyhedron(self, at: Snapshot) -> Polyhedron:
        """Additive moments have one for every theta."""
        kept = self._kept
        if kept is None or kept[0] is not at.correlation:
            values, axes = np.linalg.eigh(at.correlation)
            noisy, zeros = values > NOISELESS**2, np.zeros(len(values))
            root = axes[:, noisy] * np.sqrt(values[noisy])
            system = System(self.sample.names, (), zeros, zeros, np.zeros((len(values), 0)), zeros + 1, root)
            self._kept = kept = at.correlation, Polyhedron(system, self._solvers, self._no_draws)
        return kept[1]

    @cached_property
    def _no_draws(self) -> Normals:
        return Normals(None, 0)

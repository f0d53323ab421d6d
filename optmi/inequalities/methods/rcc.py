"""The refined conditional chi-squared test of Cox and Shi (2023), on the whole of theta.

It is the test of ``optmi.linear``, with the t values as estimates and their correlations as the variance. Those are
estimated, so Hotelling's law takes the place of the chi-squared, to which it tends.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from optmi.errors import InputError
from optmi.inequalities.method import Guide, Method, Setting, Verdict
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.cell import Cell
from optmi.inequalities.sample.opposites import Opposites
from optmi.inequalities.sample.snapshot import CERTAIN, Snapshot
from optmi.inputs.checks import Array
from optmi.inputs.clusters import hotelling_quantile, hotelling_tail
from optmi.inputs.data import Rows
from optmi.linear.methods.chi_squared import BINDING, Nearest, RefinedChiSquared
from optmi.linear.polyhedron import Normals, Polyhedron
from optmi.linear.system import NOISELESS, System
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

PROBES = 3  # thetas, all over the ranges, at which the rank of the correlations is taken


class RCC(Method):
    """QLR against Hotelling's law with the rank of the moments that bind. An equality is two opposite rows."""

    label = "RCC"
    usual_statistic = "qlr"
    only_statistic = "the squared distance to the null"
    fixed_selection = "selects no moments"
    simulated = studentizes = False
    correlated = True
    unprovable = ""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._solvers = SolverChoice({"profiled-qlr": setting.solvers["profiled-qlr"]}, catalogue.LINEAR)
        self._kept: tuple[Array, Polyhedron] | None = None

    @classmethod
    def check(cls, name: str, setting: Setting) -> None:
        super().check(name, setting)
        units, declared = setting.sample.units, setting.sample.declared
        if declared >= units.n - 1 and _rank(setting.sample) >= units.n - 1:
            raise InputError(
                f"{units.n:,.0f} {units.kind}s are too few for {name} with {declared:,} moments: some combinations "
                "of the moments would seem to have no noise. Use method='gms' with statistic='max', or fewer moments."
            )

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        near, n = self._nearest(at, at.t, log), self.sample.units.n
        found = self._test(at, log).verdict_at(near)
        if near is None or not (rank := near.freedom):
            return Verdict(found.statistic, found.critical_value, found.pvalue, notes=(found.note,))
        tail = hotelling_tail(rank, n - 1, near.statistic * (n - 1) / n)
        pvalue = float(tail / (2 * ndtr(near.taus.min())))
        return Verdict(near.statistic, self._critical_value(near), pvalue, notes=(found.note,))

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
        return Guide(at.t + room, by_count=lambda count: self._quantile(max(count - redundant, 1)))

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
            return self._quantile(max(binding.sum(), 1))
        tau = (slack[~binding] / (1 - root[~binding] @ root[binding][0])).min(initial=np.inf)
        return self._quantile(1, tau)

    def formulation(self, at: Snapshot, description: str) -> Formulation:
        return self._polyhedron(at).distance.formulation({"y": self._violations(at, at.t)}, None, description)

    def _singular(self, at: Snapshot) -> bool:
        """No matrix is inverted."""
        return False

    def _critical_value(self, near: Nearest) -> float:
        """Where nothing is violated any value accepts, and a search needs the one that it will meet first."""
        return self._quantile(near.freedom, near.taus.min()) if near.freedom else self._quantile(1, math.inf)

    def _highest(self, at: Snapshot) -> float:
        return self._quantile(self._polyhedron(at).system.root.shape[1])

    def _quantile(self, rank: float, tau: float = 0.0) -> float:
        """n r / (n - r) times F(r, n - r), at the level that the refinement gives."""
        n = self.sample.units.n
        rank = min(rank, n - 1)  # a search's smoothed count may pass any real rank
        return n / (n - 1) * hotelling_quantile(rank, n - 1, 2 * self.alpha * ndtr(tau))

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


def _rank(sample: Sample) -> int:
    """The most linearly independent moments at any of a few thetas. A constant moment is not one."""
    points = [at for at in map(sample.look, sample.box.probes(PROBES)) if at is not None]
    varying = (at.correlation[np.ix_(~at.constant, ~at.constant)] for at in points)
    return max((int((np.linalg.eigvalsh(each) > NOISELESS**2).sum()) for each in varying), default=0)

"""What a test offers to ``fit.test`` and to the search for its confidence set."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from optmi.inequalities import statistics
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import quantile
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog

IOTA = 1e-6


@dataclass(frozen=True, eq=False)
class Setting:
    """The options of one test. ``kappa`` is None unless the user set it."""

    sample: Sample
    statistic: str
    alpha: float
    solvers: SolverChoice
    kappa: float | None = None
    selection: str | Callable[[Array], Array] = "t"

    @property
    def usual_kappa(self) -> float:
        return self.kappa or usual_tuning(self.sample)


@dataclass(frozen=True, eq=False)
class Verdict:
    """A test at one theta. ``counts`` says, by a phrase that reads after a number, what was repaired or left out."""

    statistic: float
    critical_value: float
    pvalue: float
    draws: Array | None = None
    counts: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, statistic: float, draws: Array, alpha: float, at: Snapshot) -> "Verdict":
        """Compare a statistic with the quantile of its draws."""
        return cls(statistic, quantile(draws, alpha), float(np.mean(draws >= statistic)), draws, repairs(at))

    @property
    def reject(self) -> bool:
        return bool(self.statistic > self.critical_value)


@dataclass(frozen=True, eq=False)
class Guide:
    """How the critical value moves with theta, for the search. Only ``Method.verdict`` ever decides.

    Attributes:
        threshold: For each of the sample's columns, the ``t`` above which it leaves the critical value; inf if never.
        draws: (columns, draws) simulated t values before selection. None if the critical value barely moves.
    """

    threshold: Array
    draws: Array | None = None


class Method:
    """A test. Its statistic is ``name`` of ``t + offset`` on ``columns``, the last ``equalities`` being equalities."""

    label = ""
    offset = 0.0
    relative = False  # whether selection compares t plus the worst violation with the threshold, as SPUR1 does
    allows_constant = False

    def __init__(self, setting: Setting, *, two_sided: bool = False) -> None:
        """With ``two_sided``, an equality enters as two inequalities."""
        self.setting, self.sample, self.name, self.alpha = setting, setting.sample, setting.statistic, setting.alpha
        self.columns: Rows = np.arange(len(self.sample.names) if two_sided else self.sample.declared)
        self.equalities = 0 if two_sided else self.sample.equalities

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        raise NotImplementedError

    def guide(self, at: Snapshot) -> Guide:
        raise NotImplementedError

    def accepts(self, at: Snapshot, log: SolveLog) -> bool:
        """``not verdict.reject``, by a shorter way where there is one."""
        if at.degenerate and not self.allows_constant:
            return False
        return bool((at.t + self.offset >= 0).all()) or not self.verdict(at, log).reject

    def statistic(self, at: Snapshot, log: SolveLog) -> float:
        return float(self.evaluate((at.t + self.offset)[self.columns, None], self.columns, at, log)[0])

    def evaluate(self, t: Array, columns: Rows, at: Snapshot, log: SolveLog) -> Array:
        """The statistic of each draw in ``t``, (len(columns), draws), with the sample's correlations.

        ``columns`` is a selection from ``self.columns`` that keeps every equality.
        """
        return statistics.ELEMENTWISE[self.name](t, self.equalities)

    def correlation(self, at: Snapshot) -> Array:
        """The matrix in the quadratic form of ``qlr`` or ``aqlr``, on ``self.columns``."""
        raise NotImplementedError

    @cached_property
    def _never_dropped(self) -> Array:
        """0 for a column that selection may drop, and inf for an equality or its negative."""
        return np.where(np.arange(len(self.sample.names)) < len(self.columns) - self.equalities, 0.0, np.inf)


def usual_tuning(sample: Sample) -> float:
    """The root of log n, which Andrews and Kwon recommend for kappa and tau."""
    return float(np.sqrt(np.log(sample.units.count)))


def repairs(at: Snapshot) -> dict[str, int]:
    count = int(at.resamples[2].any(axis=0).sum())
    return {"resamples with a constant moment": count} if count else {}

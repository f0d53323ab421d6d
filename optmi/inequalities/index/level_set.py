"""The thetas that fit nearly as well as the index's minimiser: (4.20) and (5.7) of Andrews and Kwon (2022)."""

import numpy as np

from optmi.inequalities.method import Method, Setting, Verdict
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.statistics.registry import STATISTICS
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog


class LevelSet(Method):
    """Not a test: it accepts where no moment is violated by more than ``level + allowance / root n``."""

    label = "set estimate"
    one_critical_value = True

    def __init__(self, sample: Sample, solvers: SolverChoice, level: float, allowance: float) -> None:
        super().__init__(Setting(sample, STATISTICS["max"], np.nan, solvers), two_sided=True)
        self.offset, self._allowance = sample.root_n * level, allowance

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        return Verdict(self.score(at, log), self._allowance, np.nan)

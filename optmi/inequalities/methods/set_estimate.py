"""The thetas that fit nearly as well as the index's minimiser: (4.20) of Andrews and Kwon (2022)."""

from collections.abc import Sequence

import numpy as np

from optmi.inequalities import reports
from optmi.inequalities.method import Method, Setting, Verdict
from optmi.inequalities.methods.procedure import Procedure, Shared
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.solvers.log import SolveLog


class SetEstimate(Method):
    """Not a test: it accepts where no moment is violated by more than ``relaxation + tau / root n``."""

    label = "Identified set estimate"
    usual_statistic = "max"
    simulated = False

    def __init__(self, setting: Setting, relaxation: float, tau: float) -> None:
        super().__init__(setting, two_sided=True)
        self.offset, self._tau = self.sample.root_n * relaxation, tau

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        return Verdict(self.score(at, log), self._tau, np.nan)


class SetEstimateProcedure(Procedure):
    is_test = False

    def prepare(self, points: Sequence[Array] | None = None) -> Shared:
        searches = self.searches
        note = "These estimate the misspecification-robust identified set. They are not confidence intervals."
        estimate = SetEstimate(self.setting, searches.relaxation, searches.tau)
        return Shared([estimate], (note, *reports.index_notes(searches.index)))

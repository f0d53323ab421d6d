"""The transport test as a search sees it."""

from collections.abc import Callable, Mapping

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.parameters import Box, Target
from optmi.search.frame import Frame
from optmi.search.test import Test, Verdict
from optmi.solvers.log import SolveLog
from optmi.transport.critical.decision import Comparison, Procedure

TINY = 1e-100  # stands for zero in a ratio or a logarithm
PILOT, GUIDES = 60, 8  # draws to look at, and the largest of them that stand for the critical value


class TransportTest(Test):
    """A verdict's misfit is the statistic. It accepts if ``need`` draws reach that, and no draw passes ``ceiling``.

    Attributes:
        ragged: Whether the draws move in steps with theta, as they do for finitely many outcomes.
        stepped: Whether the statistic does too, as it sees a latent point only through the outcomes that it allows.
    """

    def __init__(
        self, procedure: Procedure, box: Box, extra: Mapping[str, Target], ceiling: Array | None, need: int
    ) -> None:
        declared, draws = procedure.declared, procedure.draws
        super().__init__(declared.method, Frame.of_box(box, box.centre), extra, draws.seed)
        self.procedure, self.ceiling, self.need = procedure, ceiling, need
        self.ragged = declared.finite
        self.stepped = self.ragged and draws.points is not None and declared.discrepancy == "oty"

    def accepts(self, point: Array, log: SolveLog) -> bool:
        return self.judge(point, log).accepted

    def judge(self, point: Array, log: SolveLog) -> Verdict:
        comparison = self._compare(point)
        accepted = not comparison.rejects(self.need)
        log.absorb(comparison.log)
        return Verdict(point, accepted, comparison.statistic)

    def statistic(self, point: Array, log: SolveLog) -> float:
        comparison = self._compare(point)
        log.absorb(comparison.log)
        return comparison.statistic

    def level(self, near: Array, log: SolveLog) -> Callable[[Array], float]:
        """Roughly the critical value at any point, from a few draws that are large at ``near``."""
        if self.ceiling is not None:
            value = max(float(np.sort(self.ceiling)[-self.need]), TINY)
            return lambda point: value
        pilot = np.arange(min(PILOT, self.procedure.draws.count))
        guides = np.argsort(self._rough(near, pilot, log))[-GUIDES:]
        return lambda point: max(float(self._rough(point, guides, log).mean()), TINY)

    def _rough(self, point: Array, draws: Rows, log: SolveLog) -> Array:
        comparison = self._compare(point)
        values = comparison.rough(draws)
        log.absorb(comparison.log)
        return values

    def _compare(self, point: Array) -> Comparison:
        return Comparison(self.procedure, self.box.theta(self.box.clip(point)), self.ceiling, None)

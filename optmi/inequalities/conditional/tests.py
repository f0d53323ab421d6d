"""Andrews and Shi's two critical values, for a statistic over all the cubes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inequalities.conditional.sample import ConditionalSample, CubeSnapshot
from optmi.inequalities.method import Method, Setting, Verdict
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.statistics.mmm import MMM
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.solvers.log import SolveLog

KAPPA, SLACK = 0.3, 0.4  # the paper's: kappa^2 = 0.3 ln n, and B^2 = 0.4 ln n / ln ln n
STATISTICS = {"mmm": "the weighted sum of the squared violations", "max": "the largest violation"}


class CramerVonMises(MMM):
    """The sum of the squared violations, each with its cube's weight."""

    def __init__(self, weights: Array) -> None:
        self._roots = np.sqrt(weights)
        self.weights = self._roots[:, None]

    def value(self, t: Array, equalities: int) -> Array:
        return super().value((self._roots * t.T).T, equalities)

    def rows(self, m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
        weighted = [root * t for root, t in zip(self._roots.tolist(), inequalities + equalities)]
        return super().rows(m, weighted[: len(inequalities)], weighted[len(inequalities) :])


class ConditionalPA(Method):
    """Every inequality is taken to bind in every cube."""

    label = "PA"
    sample: ConditionalSample

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        if self.statistic.name == "mmm":
            self.statistic = CramerVonMises(np.resize(self.sample.cubes.weights, len(self.columns)))

    @classmethod
    def check(cls, name: str, setting: Setting) -> None:
        if setting.statistic.name not in STATISTICS:
            raise InputError(
                f"With conditioning=, statistic must be 'mmm' or 'max', not {setting.statistic.name!r}."
            )
        if setting.selection != "t":
            raise InputError(
                "With conditioning=, the selection of moments is Andrews and Shi's. Leave selection out."
            )

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        assert isinstance(at, CubeSnapshot)
        draws = self.statistic.value(self._draws(at)[: len(self.columns)], self.equalities)
        return replace(Verdict.of(self.score(at, log), draws, self.alpha, at), notes=(self._note(),))

    def _draws(self, at: CubeSnapshot) -> Array:
        return at.studentized

    def _note(self) -> str:
        cubes = self.sample.cubes
        return (
            f"The moments hold given {checks.listing(cubes.columns)}. Each is taken in {len(cubes.weights):,} cubes, "
            f"with up to {2 * cubes.resolution} to a side, and the statistic is {STATISTICS[self.statistic.name]}."
        )


class ConditionalGMS(ConditionalPA):
    """Where a t value is above kappa, the draws have B standard deviations of the whole moment added."""

    label = "GMS"

    def _draws(self, at: CubeSnapshot) -> Array:
        log_n = math.log(self.sample.units.count)
        slack = at.t > (self.setting.kappa or math.sqrt(KAPPA * log_n))
        slack[self.sample.inequalities :] = False
        phi = math.sqrt(SLACK * log_n / math.log(log_n)) * at.whole * slack
        return at.studentized + phi[:, None] / at.resamples[1]

"""The two-step empirical bootstrap test of Chernozhukov, Chetverikov and Kato (2019)."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.method import Guide
from optmi.inequalities.methods.sn2s import BETA_SHARE, SN2S, second_level
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.resampling.draws import quantile


class EB2S(SN2S):
    """The two-step bootstrap, with the sample's standard deviations. Normal draws make it the multiplier bootstrap."""

    label = "EB2S"
    simulated = True

    def guide(self, at: Snapshot) -> Guide:
        return Guide(super().guide(at).threshold, at.centred)

    def _threshold(self, at: Snapshot, alpha: float) -> float:
        return 2 * quantile(_largest(at, ~at.constant), BETA_SHARE * alpha)

    def _critical_value(self, at: Snapshot, alpha: float) -> float:
        return quantile(_largest(at, self._kept(at, alpha)), second_level(alpha))

    def _critical_values(self, at: Snapshot) -> Callable[[float], float]:
        first = _largest(at, ~at.constant)
        second = functools.cache(lambda threshold: _largest(at, (at.t < threshold) & ~at.constant))
        return lambda alpha: quantile(second(2 * quantile(first, BETA_SHARE * alpha)), second_level(alpha))

    def _draws(self, at: Snapshot) -> Array:
        return _largest(at, self._kept(at, self.alpha))

    def _notes(self, at: Snapshot) -> tuple[str, ...]:
        notes, needed = super()._notes(at), math.ceil(1 / (BETA_SHARE * self.alpha) - 1e-9)
        if self.sample.units.draws < needed:
            notes += (f"Its threshold comes from the largest draw: that level needs draws={needed} or more.",)
        if self.sample.units.normal:
            notes += ("With normal draws, this is the multiplier bootstrap.",)
        return notes


def _largest(at: Snapshot, kept: NDArray[np.bool_]) -> Array:
    """Each draw's largest centred ``-t`` among some moments, or 0 if there are none."""
    if not kept.any():
        return np.zeros(at.weights.units.draws)
    return -at.centred.min(axis=0, where=kept[:, None], initial=np.inf)

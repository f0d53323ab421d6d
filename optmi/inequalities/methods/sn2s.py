"""The two-step self-normalised test of Chernozhukov, Chetverikov and Kato (2019)."""

import functools

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.method import Guide, Method
from optmi.inequalities.methods.sn import SN, self_normalised, varying
from optmi.inequalities.sample.snapshot import Snapshot

BETA_SHARE = 1 / 50  # of alpha, spent on selection


class SN2S(SN):
    """The self-normalised critical value, after a first step drops the moments that are clearly slack."""

    label = "SN2S"
    fixed_selection = Method.fixed_selection

    def guide(self, at: Snapshot) -> Guide:
        by_count = functools.partial(self_normalised, alpha=second_level(self.alpha), n=self.sample.units.n)
        return Guide(np.full(len(at.t), self._threshold(at, self.alpha)), by_count=by_count)

    def _threshold(self, at: Snapshot, alpha: float) -> float:
        return 2 * self_normalised(varying(at), BETA_SHARE * alpha, self.sample.units.n)

    def _critical_value(self, at: Snapshot, alpha: float) -> float:
        return self_normalised(int(self._kept(at, alpha).sum()), second_level(alpha), self.sample.units.n)

    def _kept(self, at: Snapshot, alpha: float) -> NDArray[np.bool_]:
        return (at.t < self._threshold(at, alpha)) & ~at.constant

    def _notes(self, at: Snapshot) -> tuple[str, ...]:
        kept = int(self._kept(at, self.alpha).sum())
        return (
            f"The first step, at level {BETA_SHARE * self.alpha:g}, kept {kept:,} of {varying(at):,} inequalities.",
        )


def second_level(alpha: float) -> float:
    """The level that is left for the second step."""
    return alpha - 2 * BETA_SHARE * alpha

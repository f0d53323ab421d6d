"""Which bootstrap suits the dependence in the data, and the circular blocks of a time series."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.gmm.dependence.serial import Serial
from optmi.gmm.dependence.two_way import TwoWay
from optmi.gmm.estimation.estimate import LazyEstimate
from optmi.gmm.estimation.specification import FEW_ROWS
from optmi.inputs.checks import listing
from optmi.inputs.data import Rows
from optmi.resampling.draws import Resampler
from optmi.resampling.units import block_length


@dataclass(frozen=True, eq=False)
class Blocks:
    """Runs of ``length`` rows in their ``order`` in time. One starts at every row, and the last ones wrap round."""

    order: Rows
    length: int

    @classmethod
    def of(cls, serial: Serial, length: int | None) -> "Blocks":
        """By default a block is twice as long as the bandwidth, so that most lagged products keep their neighbours."""
        order = serial.chronology.order
        return cls(order, block_length(len(order), length, least=round(2 * serial.bandwidth)))

    def picks(self, resampler: Resampler, draws: range) -> Rows:
        """For each draw, the row that takes each row's place."""
        rows, found = len(self.order), resampler.indices(draws)
        if resampler.given is None:
            starts = found[:, : -(-rows // self.length), None]
            runs = (starts + np.arange(self.length)).reshape(len(draws), -1)[:, :rows] % rows
            found[:, self.order] = self.order[runs]
        return found


def checked_length(lazy: LazyEstimate, resampler: Resampler, length: Any) -> int | None:
    """The user's ``block_length``, which only a HAC fit takes."""
    if length is None:
        return None
    if not isinstance(lazy.options.dependence, Serial):
        raise InputError("block_length is for a time series. Fit with kernel=, as in fit(kernel='bartlett').")
    if resampler.given is not None:
        raise InputError("resamples replaces the blocks. Pass it or block_length, not both.")
    return block_length(resampler.units, length)


def require_theory(lazy: LazyEstimate, method: str) -> None:
    """Refuse a bootstrap whose resamples would not mimic the sample."""
    dependence, model = lazy.options.dependence, lazy.model
    if isinstance(dependence, TwoWay):
        raise InputError(
            "There is no bootstrap for two-way clusters: drawing either dimension breaks up the other's clusters, and "
            "drawing both counts each cell's own noise three times. Use the fit's intervals, or cluster in one way."
        )
    if isinstance(dependence, Serial):
        if dependence.chronology.units > 1:
            raise InputError(
                "The block bootstrap is for one series, and its blocks would cross the units of a panel. Cluster by "
                "the unit in place of kernel=, and the bootstrap draws whole units."
            )
        if model.effects:
            raise InputError(
                "The block bootstrap cannot absorb effects: a row's lags may lie in groups that the resample lacks. "
                "Write the effects as dummies, with C(column)."
            )
        if method == "brown-newey":
            raise InputError(
                "The Brown-Newey probabilities are for independent rows or clusters. For a time series use "
                "method='mr' or 'hall-horowitz'."
            )
    if model.effects and model.effects.cost * FEW_ROWS > model.units.rows:
        raise InputError(
            f"The bootstrap would break up the groups of {listing(model.effects.crossing)}, which have under "
            f"{FEW_ROWS} rows for each effect: a row drawn twice would fit its own effect. Use clusters that hold "
            "those groups whole."
        )

"""The moments all over a cell of theta: a range for everything that a test reads at one theta."""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array


class Range(NamedTuple):
    low: Array
    high: Array

    def plus(self, other: "Range") -> "Range":
        return Range(self.low + other.low, self.high + other.high)

    def times(self, other: "Range") -> "Range":
        corners = [a * b for a in self for b in other]
        return Range(reduce(np.fmin, corners), reduce(np.fmax, corners))  # which pass over 0 times inf

    def over(self, positive: "Range") -> "Range":
        return Range(
            np.minimum(self.low / positive.low, self.low / positive.high),
            np.maximum(self.high / positive.low, self.high / positive.high),
        )


class Cell:
    """Ranges of the t values, and of each resample's ``shift`` and ``ratio`` as in ``Snapshot.resamples``.

    Args:
        sample: The moments.
        t: Their t values' range.
        constant: Those that are constant all over the cell.
        resamples: Gives the other two ranges, if the moments are not additive.
    """

    def __init__(
        self,
        sample: Sample,
        t: Range,
        constant: NDArray[np.bool_],
        resamples: Callable[[], tuple[Range, Range]] | None = None,
    ) -> None:
        self.sample, self.t, self.constant, self._resamples = sample, t, constant, resamples

    @cached_property
    def best(self) -> Snapshot:
        """Its statistic is at most that of any theta in the cell."""
        t, equalities = self.t.high.copy(), slice(self.sample.inequalities, self.sample.declared)
        t[equalities] = np.clip(0.0, self.t.low, self.t.high)[equalities]
        return self.sample.with_t(t, self.constant)

    @cached_property
    def worst(self) -> Snapshot:
        """No theta in the cell selects a moment that this does not, or has a draw that is more violated."""
        return _Worst(self) if self._resamples else self.sample.with_t(self.t.low, self.constant)

    @cached_property
    def resamples(self) -> tuple[Range, Range]:
        if self._resamples:
            return self._resamples()
        shift, ratio, _ = self.worst.resamples
        return Range(shift, shift), Range(ratio, ratio)


class _Worst(Snapshot):
    def __init__(self, cell: Cell) -> None:
        sample, ones = cell.sample, np.ones(len(cell.constant))
        super().__init__(sample.box.centre, sample.weights, cell.t.low / sample.root_n, ones, cell.constant)
        shift, ratio = cell.resamples
        least, most = shift.over(ratio)
        equalities, root = slice(sample.inequalities, sample.declared), sample.units.resampler.size**0.5
        least[equalities] = np.minimum(least[equalities], -most[equalities])
        self.centred, self.studentized = root * shift.low, root * least
        self.resamples = shift.low, ratio.low, np.zeros(shift.low.shape, dtype=bool)

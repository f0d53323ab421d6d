"""Serial correlation, in one series or within each unit of a panel: the HAC variance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from optmi.errors import InputError
from optmi.gmm.dependence.independent import Covariance, Linked
from optmi.gmm.geometry import normaliser, triangle
from optmi.gmm.unit_sums import Combination, combined
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.kernels import KERNELS, Kernel
from optmi.inputs.timeline import Chronology

MAX_EMPTY_PERIODS = 10_000_000  # that a HAC kernel reaches over, each of which takes as much work as a row


@dataclass(frozen=True, eq=False)
class Serial(Linked):
    """A row's product with an earlier one of its unit belongs to the later row, and has the kernel's weight.

    Attributes:
        bandwidth: If it is ``automatic``, 0 until ``settled`` has chosen it.
    """

    chronology: Chronology
    kernel: Kernel
    bandwidth: float
    automatic: bool

    @classmethod
    def parse(cls, chronology: Chronology, kernel: Any, bandwidth: Any) -> "Serial":
        """Check a user's ``kernel`` and ``bandwidth`` against the length and the spacing of the data."""
        kernel = KERNELS[checks.choice("kernel", kernel, KERNELS)]
        if bandwidth is not None:
            checks.non_negative("bandwidth", bandwidth)
            if kernel.truncated:
                bandwidth = checks.integer("bandwidth", bandwidth, 0)
            _require_shorter(bandwidth, chronology)
        nearest = chronology.gaps.min()
        if bandwidth != 0 and nearest > max(bandwidth or 1, 1):
            apart = (
                "no unit has two rows" if np.isinf(nearest) else f"no two rows are under {nearest:g} apart"
            )
            raise InputError(
                f"A kernel finds nothing to pair, as {apart}. The bandwidth counts steps of 1 in time: number the "
                "periods 1, 2, 3 and so on in time=."
            )
        return cls(chronology, kernel, bandwidth or 0, bandwidth is None)

    def settled(self, moments: Array) -> "Serial":
        """With the automatic bandwidth for these centred (k, rows) moments.

        Andrews' rule is applied to the uncorrelated combinations of them that are the most and the least
        autocorrelated, so it depends neither on their units nor on their origins.
        """
        lagged = self.lag_one(normaliser(triangle(moments.T))[0].T @ moments)
        found = self.kernel.automatic(
            np.asarray(np.linalg.eigvalsh(lagged + lagged.T) / 2, dtype=float), moments.shape[1]
        )
        return replace(self, bandwidth=min(found, self.chronology.span - 1))

    def lag_one(self, series: Array) -> Array:
        """The sum of the products of (m, rows) series with themselves a period earlier, as if every row had one."""
        order, follows = self.chronology.order, np.flatnonzero(self.chronology.gaps == 1)
        return series[:, order[follows]] @ series[:, order[follows - 1]].T * (len(order) / len(follows))

    @property
    def words(self) -> str:  # type: ignore[override]
        units, how = self.chronology.units, "automatic " if self.automatic else ""
        within = f", within each of {units:,} units" if units > 1 else ""
        return f", and HAC with the {self.kernel.name} kernel and the {how}bandwidth {self.bandwidth:.4g}{within}"

    def own(self, values: Array) -> Array:
        return self._filtered(values, self._response)

    def others(self, values: Array) -> Array:
        return self._filtered(values, self._response.conj())

    def covariance(self, parts: Combination, shares: Array, picks: Rows | None) -> Covariance:
        """In a resample, the picked rows take the places of the sample's, so that its variance errs as that does."""
        values = combined(parts)
        if picks is not None:
            values = np.take_along_axis(values, picks[:, None], axis=2)
        return Covariance(self._square(values, np.full((1, 1), 1 / values.shape[2])))

    def independent(self, units: int) -> float:
        return 1 + units / (1 + 2 * self.lagged(np.ones(units), power=2).mean())

    def lagged(self, values: Array, power: int = 1) -> Array:
        """For each row, the sum of the earlier ones, each times a power of its weight."""
        weights = self.kernel.weights(self.bandwidth, self._reach) ** power
        return self._filtered(values, fft.rfft(np.r_[0.0, weights], self._grid[1]))

    @cached_property
    def _reach(self) -> int:
        """The last lag that has a weight."""
        return self.kernel.reach(self.bandwidth, self.chronology.span - 1)

    @cached_property
    def _grid(self) -> tuple[Rows | slice, int]:
        """Each row's place on one line of periods, on which the units lie out of each other's reach; and its length."""
        apart, places = self._reach + 1, np.empty_like(self.chronology.order)
        places[self.chronology.order] = np.cumsum(np.minimum(self.chronology.gaps, apart)) - apart
        if places.max() - 2 * len(places) > MAX_EMPTY_PERIODS:
            raise InputError(
                f"The kernel would reach over {places.max():,} periods for {len(places):,} rows. Number the periods "
                "1, 2, 3 and so on in time=, or use kernel='bartlett' with a shorter bandwidth."
            )
        length = fft.next_fast_len(int(places.max()) + apart, real=True)
        return slice(len(places)) if np.array_equal(places, np.arange(len(places))) else places, length

    @cached_property
    def _response(self) -> Any:
        """The transform of each lag's weight. A row's product with itself is counted from both sides."""
        length = self._grid[1]
        return fft.rfft(np.r_[0.5, self.kernel.weights(self.bandwidth, self._reach)], length)

    def _filtered(self, values: Array, response: Any) -> Array:
        """The convolution along the line, which is long enough that nothing wraps round."""
        places, length = self._grid
        line = np.zeros((*values.shape[:-1], length))
        line[..., places] = values
        return fft.irfft(fft.rfft(line) * response, length)[..., places]


def _require_shorter(bandwidth: float, chronology: Chronology) -> None:
    if bandwidth >= chronology.span:
        what = "the sample" if chronology.units == 1 else "the longest unit"
        remedy = "" if chronology.units == 1 else " To allow for every lag, cluster by the unit instead."
        raise InputError(
            f"bandwidth={bandwidth:g} is as long as {what}, which spans {chronology.span:,} periods. Use a much "
            f"shorter one, or leave it out for the automatic one.{remedy}"
        )

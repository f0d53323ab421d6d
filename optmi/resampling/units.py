"""The independent units of a sample: rows, clusters or blocks, and the rows' weights.

Once rows are summed or averaged into units, every method runs as it would on independent rows.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Data, Rows, read
from optmi.inputs.groups import read_groups, singletons
from optmi.inputs.kernels import BARTLETT
from optmi.inputs.limits import MIN_BLOCKS
from optmi.inputs.named import Named
from optmi.resampling.draws import Resampler


@dataclass(frozen=True, eq=False)
class Units:
    """How the rows of a sample make up its independent units.

    Attributes:
        rows: The number of rows.
        codes: Each row's cluster, numbered from 0. None without clusters.
        weights: Each row's sampling weight. They average 1. None without weights.
        block_length: For a time series. A block starts at every row, and the last ones wrap round.
    """

    rows: int
    codes: Rows | None = None
    weights: Array | None = None
    block_length: int | None = None

    @property
    def kind(self) -> str:
        """The word for one unit: "row", "cluster" or "block"."""
        if self.block_length:
            return "block"
        return "row" if self.codes is None else "cluster"

    @cached_property
    def count(self) -> int:
        """The number of units."""
        return self.rows if self.codes is None else int(self.codes.max()) + 1

    @cached_property
    def n(self) -> float:
        """The sample size that scales a statistic: rows, clusters, or rows over the block length."""
        return self.rows / self.block_length if self.block_length else self.count

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each unit."""
        if self.codes is None:
            return np.full(self.rows, float(self.block_length or 1))
        return np.bincount(self.codes).astype(float)

    @cached_property
    def collector(self) -> sparse.csr_array:
        """The (units, rows) matrix that sums each unit's rows, each times its weight."""
        return self._matrix(np.ones(self.rows) if self.weights is None else self.weights)

    @cached_property
    def averaging(self) -> sparse.csr_array | None:
        """The matrix that divides each unit's sum by the units' mean size. None for rows with no weights."""
        share = 1 / self.block_length if self.block_length else self.count / self.rows
        return None if self.kind == "row" and self.weights is None else self.collector * share

    def collect(self, values: Any) -> Any:
        """Each unit's weighted sum, from values with the rows on their first axis."""
        return values if self.kind == "row" and self.weights is None else self.collector @ values

    def average(self, values: Any) -> Any:
        """The same, scaled so that the mean over units is the weighted mean over rows."""
        return values if self.averaging is None else self.averaging @ values

    def members(self, picked: Rows) -> Rows:
        """The rows of some units, such as a resample's."""
        return picked if self.kind == "row" else self.collector[picked].indices

    def _matrix(self, factors: Array) -> sparse.csr_array:
        places = np.arange(self.rows)
        if not self.block_length:
            return sparse.csr_array((factors, (places if self.codes is None else self.codes, places)))
        members = (places[:, None] + np.arange(self.block_length)).ravel() % self.rows
        starts = np.arange(self.rows + 1) * self.block_length
        return sparse.csr_array((factors[members], members, starts), (self.rows, self.rows))


@dataclass(frozen=True, eq=False)
class DrawnUnits(Units):
    """Units whose draws are chosen: the resamples of ``resampler``, or as many ``normal`` draws."""

    resampler: Resampler = field(kw_only=True)
    normal: bool = False

    @classmethod
    def parse(
        cls,
        rows: int,
        clusters: Rows | None,
        resampling: str,
        block_length: Any,
        draws: Any,
        seed: Any,
        resamples: Any,
        series: Callable[[], Iterable[Array]] = tuple,
        weights: Array | None = None,
    ) -> "DrawnUnits":
        """Check a user's options for the draws. ``series`` gives what a default block length is to suit."""
        normal = checks.choice("resampling", resampling, ("bootstrap", "normal", "block")) == "normal"
        if resamples is not None and resampling != "bootstrap":
            raise InputError(
                f"resamples replaces the draws of resampling='bootstrap', not {resampling!r}. Pass one."
            )
        if resampling == "block" or block_length is not None:
            block_length = _block_length(rows, clusters, resampling, block_length, series)
        units = Units(rows, clusters, None, block_length)
        resampler = Resampler.parse(units.count, draws, seed, resamples, units.kind, size=round(units.n))
        return cls(rows, clusters, weights, block_length, normal, resampler=resampler)

    @property
    def draws(self) -> int:
        return self.resampler.draws


class Reading(NamedTuple):
    """The rows that count and their units. ``clusters`` and ``effects`` hold each dimension's codes by its name.

    With clusters in two dimensions the units are rows, which are then not independent.
    """

    data: Data
    units: Units
    left_out: Named[int]
    clusters: dict[str, Rows]
    effects: dict[str, Rows]


def read_units(
    source: Any,
    missing: str,
    cluster: Any,
    obs_weights: Any,
    use: Callable[[Data], object],
    absorb: Any = None,
) -> Reading:
    """The user's data, with the number of rows that were left out, by the reason.

    Those are the rows of zero weight, and those alone in a group of ``absorb``. If ``missing`` says so, they are also
    the rows that lack a value that ``use`` reads.
    """
    groups: dict[str, dict[str, Rows]] = {}

    def use_groups(data: Data) -> None:
        groups.update(
            cluster=read_groups(data, cluster, "cluster"), absorb=read_groups(data, absorb, "absorb")
        )

    def use_all(data: Data) -> None:
        use_groups(data)
        if obs_weights is not None:
            data.numbers(obs_weights, "obs_weights")
        use(data)

    data = read(source, missing, use_all)
    left_out, kept, weights = {"rows dropped": data.dropped}, np.arange(data.n), None
    if obs_weights is not None:
        weights = _checked_weights(data, data.numbers(obs_weights, "obs_weights"))
        left_out["rows of zero weight"], kept = int((weights == 0).sum()), np.flatnonzero(weights)
    if groups["absorb"]:
        alone = singletons((codes[kept] for codes in groups["absorb"].values()), len(kept))
        left_out["singleton rows"], kept = int(alone.sum()), kept[~alone]
        if not len(kept):
            raise InputError(
                f"Every row is alone in a group of {checks.listing(groups['absorb'])}, or comes to be as such rows are "
                "left out, so the effects fit them all. Absorb fewer or coarser effects."
            )
    if len(kept) < data.n:
        data = data.take(kept)
        use_groups(data)
    if weights is not None:
        weights = weights[kept] / weights[kept].max()  # first, so that the mean cannot overflow
        weights = weights / weights.mean()
    codes = next(iter(groups["cluster"].values())) if len(groups["cluster"]) == 1 else None
    return Reading(data, Units(data.n, codes, weights), Named(left_out, "count"), *groups.values())


def _checked_weights(data: Data, weights: Array) -> Array:
    if weights.ndim != 1:
        raise InputError(f"obs_weights must be one column, not of shape {weights.shape}.")
    if (weights < 0).any():
        at = int(np.argmax(weights < 0))
        raise InputError(
            f"obs_weights is negative, {weights[at]:g}, at row {data.label(at)!r}. Weights must be 0 or more."
        )
    if np.count_nonzero(weights) < 2:
        raise InputError("obs_weights leaves too few rows: at least 2 must have a weight above zero.")
    return weights


def _block_length(
    rows: int, clusters: Rows | None, resampling: str, length: Any, series: Callable[[], Iterable[Array]]
) -> int:
    if clusters is not None:
        raise InputError(
            "Blocks are for one time series and clusters for independent groups. Use one of them."
        )
    if resampling == "bootstrap":
        raise InputError(
            "block_length needs resampling='block', or 'normal' for normal draws with a HAC variance: "
            "the plain bootstrap treats rows as independent."
        )
    if length is not None:
        return block_length(rows, length)
    correlations = np.array([each for columns in series() for each in _autocorrelations(columns)] or [0.0])
    return block_length(rows, None, round(2 * BARTLETT.automatic(correlations, rows)))


def _autocorrelations(columns: Array) -> Array:
    """Those of the uncorrelated combinations of some columns that are the most and the least autocorrelated."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if not columns.size:
        return np.zeros(0)
    centred = columns - columns.mean(axis=0)
    basis = linalg.orth(centred / np.abs(columns).max(axis=0), 1e-9)
    lagged = basis[1:].T @ basis[:-1]
    return np.linalg.eigvalsh((lagged + lagged.T) / 2)


def block_length(rows: int, given: Any, least: int = 1) -> int:
    """The user's, checked. By default the cube root of the rows, or ``least`` as far as enough blocks remain."""
    usual = max(round(rows ** (1 / 3)), min(least, rows // MIN_BLOCKS), 1)
    length = usual if given is None else checks.integer("block_length", given)
    if rows < MIN_BLOCKS * length:
        raise InputError(
            f"block_length={length} leaves fewer than {MIN_BLOCKS} blocks in {rows} rows. "
            f"Use at most {max(rows // MIN_BLOCKS, 1)}, or more data."
        )
    return length

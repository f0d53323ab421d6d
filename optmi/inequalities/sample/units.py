"""The independent units (rows, clusters or blocks) and the weights that each draw puts on them.

A cluster or a block is an average of rows. Once rows are averaged into units, every method runs as it would on
independent rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.limits import MIN_BLOCKS
from optmi.resampling.draws import Resampler, generator

KEPT_CELLS = 1 << 23  # weights up to this size are kept between evaluations; more are made again in chunks


@dataclass(frozen=True, eq=False)
class Units:
    """``n`` is the sample size that scales a statistic: rows, clusters, or rows over the block length."""

    kind: str
    n: float
    averaging: sparse.csr_array | None
    resampler: Resampler
    normal: bool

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
    ) -> "Units":
        checks.choice("resampling", resampling, ("bootstrap", "normal", "block"))
        normal = resampling == "normal"
        if resamples is not None and resampling != "bootstrap":
            raise InputError(
                f"resamples replaces the draws of resampling='bootstrap', not {resampling!r}. Pass one."
            )
        if resampling == "block" or block_length is not None:
            length = _block_length(rows, clusters, resampling, block_length)
            plain = Resampler.parse(rows, draws, seed)
            resampler = Resampler(rows, round(rows / length), plain.draws, plain.seed)
            members = (np.arange(rows)[:, None] + np.arange(length)).ravel() % rows
            entries = np.full(members.size, 1 / length), members, np.arange(rows + 1) * length
            return cls("block", rows / length, sparse.csr_array(entries, (rows, rows)), resampler, normal)
        if clusters is None:
            return cls("row", rows, None, Resampler.parse(rows, draws, seed, resamples), normal)
        count = int(clusters.max()) + 1
        averaging = sparse.csr_array((np.full(rows, count / rows), (clusters, np.arange(rows))))
        return cls(
            "cluster", count, averaging, Resampler.parse(count, draws, seed, resamples, "cluster"), normal
        )

    @property
    def count(self) -> int:
        return self.resampler.units

    @property
    def draws(self) -> int:
        return self.resampler.draws

    def average(self, rows: Any) -> Any:
        """One row for each unit, from one for each row of the data."""
        return rows if self.averaging is None else self.averaging @ rows


class Weights:
    """Each draw's weights on groups of units whose moments are equal at every theta.

    A bootstrap's weights are shares that sum to 1. Normal draws are independent normal weights on the centred
    units, which gives exactly the normal distribution with the sample's variance matrix and needs no root of it.
    """

    def __init__(self, units: Units, groups: Rows | None = None) -> None:
        self.units, self._groups = units, groups
        self.sample: Array = (np.ones(units.count) if groups is None else np.bincount(groups)) / units.count

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_kept"}

    def chunks(self, keep: bool = True) -> Iterator[tuple[slice, Array]]:
        """Runs of draws with their (draws, groups) weights. A small set of them is made only once; without
        ``keep``, only one of half that size."""
        if self.units.draws * len(self.sample) <= (KEPT_CELLS if keep else KEPT_CELLS // 2):
            yield slice(0, self.units.draws), self._kept
        else:
            for draws in self.units.resampler.chunks():
                yield slice(draws.start, draws.stop), self._make(draws)

    def one(self, draw: int) -> Array:
        return self._kept[draw] if self.kept_in_memory else self._make(range(draw, draw + 1))[0]

    @property
    def kept_in_memory(self) -> bool:
        return self.units.draws * len(self.sample) <= KEPT_CELLS

    @cached_property
    def _kept(self) -> Array:
        return np.concatenate([self._make(draws) for draws in self.units.resampler.chunks()])

    def _make(self, draws: range) -> Array:
        resampler, count = self.units.resampler, self.units.count
        if not self.units.normal:
            return resampler.counts(draws, self._groups) / resampler.size
        normals = generator(resampler.seed, "normal", draws.start).standard_normal((len(draws), count))
        if self._groups is not None:
            normals = normals @ sparse.csr_array((np.ones(count), (np.arange(count), self._groups)))
        return normals / np.sqrt(count * resampler.size)


def _block_length(rows: int, clusters: Rows | None, resampling: str, length: Any) -> int:
    if clusters is not None:
        raise InputError(
            "Blocks are for one time series and clusters for independent groups. Use one of them."
        )
    if resampling == "bootstrap":
        raise InputError(
            "block_length needs resampling='block', or 'normal' for normal draws with a HAC variance: "
            "the plain bootstrap treats rows as independent."
        )
    length = max(round(rows ** (1 / 3)), 1) if length is None else checks.integer("block_length", length)
    if rows < MIN_BLOCKS * length:
        raise InputError(
            f"block_length={length} leaves fewer than {MIN_BLOCKS} blocks in {rows} rows. "
            f"Use at most {max(rows // MIN_BLOCKS, 1)}, or more data."
        )
    return length

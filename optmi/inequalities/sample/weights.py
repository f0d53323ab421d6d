"""The weights that each draw puts on the units."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optmi.inequalities.sample.events import UNSEEN
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import chunks, generator
from optmi.resampling.units import DrawnUnits

Draws = slice | Rows
KEPT_CELLS = 1 << 23  # weights up to this size are kept as they are
KEPT_BYTES = 1 << 28  # more are kept as counts, up to this size. Past it they are drawn again at every theta


class Weights:
    """Each draw's weights on groups of units whose moments are equal at every theta.

    A bootstrap's weights are shares that sum to 1. Normal draws are independent normal weights on the centred
    units, which gives exactly the normal distribution with the sample's variance matrix and needs no root of it.

    The events that a sample missed, whose ``noise`` comes from ``events``, are further groups. They come in opposite
    pairs, so they add to every variance and to no mean. A draw tilts each pair by a normal amount, which moves the
    mean and leaves the variance.

    Attributes:
        shares: Each real group's share of the units.
        sample: The same, and then the weights of the missed events.
        unseen: (those, moments): their values, as distances from the moments' means.
    """

    def __init__(self, units: DrawnUnits, noise: Array, groups: Rows | None = None) -> None:
        self.units, self.noise, self._groups = units, noise, groups
        self.shares: Array = (np.ones(units.count) if groups is None else np.bincount(groups)) / units.count
        self.sample: Array = np.append(self.shares, np.full(2 * len(noise), UNSEEN / 2 / units.count))
        self.unseen: Array = np.vstack([noise, -noise]) * np.sqrt(units.count / UNSEEN)

    def grouped(self, groups: Rows | None) -> "Weights":
        return Weights(self.units, self.noise, groups)

    @cached_property
    def missed(self) -> Array:
        """(draws, events): the standard normals behind the missed events."""
        shape = self.units.draws, len(self.noise)
        return generator(self.units.resampler.seed, "unseen events").standard_normal(shape)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("_kept", "_compact")}

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Runs of draws with their (draws, groups) weights."""
        if self.kept_in_memory:
            yield slice(0, self.units.draws), self._kept
        else:
            for run in self._runs():
                yield slice(run.start, run.stop), self._scaled(run)

    def of(self, draws: Rows) -> Array:
        """The (draws, groups) weights of a few draws."""
        if self.kept_in_memory:
            return self._kept[draws]
        return np.concatenate([self._scaled(range(draw, draw + 1)) for draw in draws])

    def sums(self, columns: Array, draws: Draws = slice(None)) -> Array:
        """(columns, draws): each draw's weighted sum of some (groups, columns) values."""
        if not isinstance(draws, slice):
            return columns.T @ self.of(draws).T
        return np.concatenate([columns.T @ weights.T for _, weights in self.chunks()], axis=1)

    @property
    def kept_in_memory(self) -> bool:
        return self.units.draws * len(self.sample) <= KEPT_CELLS

    def _runs(self) -> Iterator[range]:
        """As long as is fastest, where they need not be those in which the draws are made."""
        if self._compact is None:
            return self.units.resampler.chunks()
        return iter(chunks(self.units.draws, KEPT_CELLS // 4 // len(self.sample)))

    @cached_property
    def _kept(self) -> Array:
        return np.concatenate([self._scaled(run) for run in self.units.resampler.chunks()])

    @cached_property
    def _compact(self) -> Array | None:
        """What ``_drawn`` gives for all the draws, with counts in as few bytes as will hold them."""
        units = self.units
        if self.kept_in_memory or units.draws * len(self.shares) * (8 if units.normal else 1) > KEPT_BYTES:
            return None
        runs = map(self._drawn, units.resampler.chunks())
        return np.concatenate(
            [r if units.normal else r.astype(np.min_scalar_type(int(r.max()))) for r in runs]
        )

    def _scaled(self, draws: range) -> Array:
        units, run = self.units, slice(draws.start, draws.stop)
        size = np.sqrt(units.count * units.resampler.size) if units.normal else units.resampler.size
        weights = (self._drawn(draws) if self._compact is None else self._compact[run]) / size
        if not len(self.noise):
            return weights
        tilt = self.missed[run] * np.sqrt(UNSEEN / units.count / units.resampler.size) / 2
        level = 0.0 if units.normal else self.sample[-1]
        return np.hstack([weights, level + tilt, level - tilt])

    def _drawn(self, draws: range) -> Array:
        """Each group's count, or its sum of standard normals. Those are drawn by the resampler's runs."""
        resampler, count = self.units.resampler, self.units.count
        if not self.units.normal:
            return resampler.counts(draws, self._groups)
        first = next(run.start for run in resampler.chunks() if draws.start in run)
        normals = generator(resampler.seed, "normal", first).standard_normal((draws.stop - first, count))
        if self._groups is not None:
            normals = normals @ sparse.csr_array((np.ones(count), (np.arange(count), self._groups)))
        return normals[draws.start - first :]

"""The weights that each draw puts on the units."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optmi.inequalities.sample.events import UNSEEN
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import generator
from optmi.resampling.units import DrawnUnits

KEPT_CELLS = 1 << 23  # weights up to this size are kept between evaluations; more are made again in chunks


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
        return {name: value for name, value in self.__dict__.items() if name != "_kept"}

    def chunks(self, keep: bool = True) -> Iterator[tuple[slice, Array]]:
        """Runs of draws with their (draws, groups) weights. A small set of them is made only once; without
        ``keep``, only one of half that size."""
        if self.units.draws * len(self.sample) <= (KEPT_CELLS if keep else KEPT_CELLS // 2):
            yield slice(0, self.units.draws), self._kept
        else:
            for draws in self.units.resampler.chunks():
                yield slice(draws.start, draws.stop), self._make(draws)

    def sums(self, columns: Array) -> Array:
        """(columns, draws): each draw's weighted sum of some (groups, columns) values."""
        sums = np.empty((columns.shape[1], self.units.draws))
        for draws, weights in self.chunks():
            sums[:, draws] = columns.T @ weights.T
        return sums

    def one(self, draw: int) -> Array:
        return self._kept[draw] if self.kept_in_memory else self._make(range(draw, draw + 1))[0]

    @property
    def kept_in_memory(self) -> bool:
        return self.units.draws * len(self.sample) <= KEPT_CELLS

    @cached_property
    def _kept(self) -> Array:
        return np.concatenate([self._make(draws) for draws in self.units.resampler.chunks()])

    def _make(self, draws: range) -> Array:
        if not len(self.noise):
            return self._of_units(draws)
        units = self.units
        tilt = (
            self.missed[draws.start : draws.stop] * np.sqrt(UNSEEN / units.count / units.resampler.size) / 2
        )
        level = 0.0 if units.normal else self.sample[-1]
        return np.hstack([self._of_units(draws), level + tilt, level - tilt])

    def _of_units(self, draws: range) -> Array:
        resampler, count = self.units.resampler, self.units.count
        if not self.units.normal:
            return resampler.counts(draws, self._groups) / resampler.size
        normals = generator(resampler.seed, "normal", draws.start).standard_normal((len(draws), count))
        if self._groups is not None:
            normals = normals @ sparse.csr_array((np.ones(count), (np.arange(count), self._groups)))
        return normals / np.sqrt(count * resampler.size)

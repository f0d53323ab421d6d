"""How far each resample's mean and standard deviation can move over a cell.

A moment less its mean is a vector s(theta), in coordinates in which its length is the sample's standard deviation.
In a resample its mean is m's and its variance s'Cs, where m and C do not depend on theta. A test reads both over the
length of s, so only the direction of s matters, and over a small cell that barely turns.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from optmi.inequalities.sample.cell import Range
from optmi.inequalities.sample.separable import Separable
from optmi.inequalities.sample.snapshot import CONSTANT_IN_RESAMPLE
from optmi.inequalities.sample.weights import Weights
from optmi.inputs.checks import Array


class Directions(NamedTuple):
    """Each moment's s is a positive multiple of ``unit + e @ turns + rest``, with each e from -1 to 1.

    Attributes:
        unit: (k, rank), of length 1.
        turns: (k, d, rank), at right angles to it.
        rest: (k,), the most that the length of the rest can be. inf if s may point any way, or vanish.
    """

    unit: Array
    turns: Array
    rest: Array


class Resampled:
    """A subclass gives m and C, for the (k, draws) moments and resamples."""

    def __init__(self, weights: Weights) -> None:
        self.weights = weights

    def means(self, vectors: Array) -> Array:
        """m'v, of the shape (k, count, draws), for (k, count, rank) vectors."""
        raise NotImplementedError

    def variances(self, unit: Array, means: Array) -> Array:
        """u'Cu, given m'u."""
        raise NotImplementedError

    @cached_property
    def extremes(self) -> tuple[Array, Range]:
        """The length of m, and the range of C's eigenvalues."""
        raise NotImplementedError

    def ranges(self, directions: Directions) -> tuple[Range, Range]:
        """The ranges of ``shift`` and ``ratio`` in ``Snapshot.resamples``."""
        (unit, turns, rest), (length, (least, most)) = directions, self.extremes
        means = self.means(np.concatenate([unit[:, None], turns], axis=1))
        tilt = (np.linalg.norm(turns, axis=2).sum(axis=1) + rest)[:, None]
        lengths = Range(np.ones_like(tilt), np.hypot(1, tilt))
        moved = np.abs(means[:, 1:]).sum(axis=1) + rest[:, None] * length
        low, high = Range(means[:, 0] - moved, means[:, 0] + moved).over(lengths)
        shift = Range(np.fmax(low, -length), np.fmin(high, length))
        if self.weights.units.normal:
            return shift, Range(np.ones_like(low), np.ones_like(low))
        # A quadratic form moves by at most the range of its eigenvalues times the sine of the turn. Near zero, the
        # triangle inequality for its root is tighter.
        variance, moved = self.variances(unit, means[:, 0]), np.sin(np.arctan(tilt)) * (most - least)
        low, sd, high = (np.sqrt(np.clip(variance + each, least, most)) for each in (-moved, 0, moved))
        moved = tilt * np.sqrt(most)
        low, high = np.fmax(low, (sd - moved) / lengths.high), np.fmin(high, sd + moved)
        # A moment that is constant in a resample, or in the sample, takes a ratio of 1.
        flat = CONSTANT_IN_RESAMPLE**0.5
        maybe = (low <= flat * np.hypot(1, length)) | np.isinf(tilt)
        low = np.where(high <= flat, 1.0, np.where(maybe, np.clip(low, flat, 1.0), low))
        return shift, Range(low, np.where(maybe, np.maximum(high, 1.0), high))


class OfScores(Resampled):
    """For separable moments, whose s is ``spread(theta)``."""

    def __init__(self, sample: Separable) -> None:
        super().__init__(sample.weights)
        self._sample = sample

    def means(self, vectors: Array) -> Array:
        return vectors @ self._sample.cross_products[0]

    def variances(self, unit: Array, means: Array) -> Array:
        return np.einsum("jabr,jab->jr", self._sample.cross_products[1], unit[:, :, None] * unit[:, None])

    @cached_property
    def extremes(self) -> tuple[Array, Range]:
        means, covariances = self._sample.cross_products
        ends = [
            np.linalg.eigvalsh(each[:rank, :rank].T)[:, [0, -1]].T
            for each, rank in zip(covariances, np.maximum(self._sample.ranks, 1))
        ]
        return np.linalg.norm(means, axis=1), Range(*np.maximum(np.stack(ends, axis=1), 0.0))


class OfRows(Resampled):
    """For row-wise moments, whose s is each distinct row less the mean, times the root of its share."""

    def means(self, vectors: Array) -> Array:
        rows = vectors.reshape(-1, vectors.shape[2]) / np.sqrt(self.weights.sample)
        return self.weights.sums(rows.T).reshape(*vectors.shape[:2], -1)

    def variances(self, unit: Array, means: Array) -> Array:
        return self.weights.sums((unit * unit / self.weights.sample).T) - means * means

    @cached_property
    def extremes(self) -> tuple[Array, Range]:
        squares, most = np.empty((2, 1, self.weights.units.draws))
        for draws, weights in self.weights.chunks():
            relative = weights / self.weights.sample
            squares[0, draws], most[0, draws] = (weights * relative).sum(axis=1), np.abs(relative).max(axis=1)
        return np.sqrt(squares), Range(np.zeros_like(most), most)

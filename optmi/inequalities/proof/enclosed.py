"""Bounds on a traced model's t values over cells of theta."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from optmi.inequalities.proof.resampled import Directions, OfRows, OfScores, Resampled
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.cell import Cell, Range
from optmi.inequalities.sample.rowwise import Rowwise
from optmi.inequalities.sample.separable import Separable
from optmi.inequalities.sample.snapshot import CERTAIN
from optmi.moments.enclosure import Combinations, EnclosedBasis, Enclosure, weighted_sum


class Enclosed(NamedTuple):
    """``cell(number, floor)`` is one cell's moments, at those of its thetas where no t is below a floor."""

    t: Enclosure
    cell: Callable[[int, float], Cell]


class EnclosedMoments:
    """Each moment has a level, and a vector s whose length is its standard deviation: see ``resampled``."""

    def __init__(self, sample: Sample) -> None:
        assert isinstance(sample, Separable | Rowwise)
        self._sample, self._basis, k = sample, EnclosedBasis(sample.basis), len(sample.names)
        self._resampled: Resampled
        if isinstance(sample, Separable):
            level, spread = sample.level, np.pad(np.concatenate(sample.spread), ((0, 0), (0, k)))
            self._resampled = OfScores(sample)
        else:
            shares, unseen = sample.weights.sample, sample.weights.unseen
            level = np.array([sample.weights.shares @ each for each in sample.coefficients])
            real = np.arange(len(shares)) < len(sample.weights.shares)
            less_level = sparse.kron(sparse.eye_array(k), -1.0 * real[:, None])
            missed = (sparse.csr_array(np.outer(each, np.eye(1, sample.basis.size))) for each in unseen.T)
            rows = sparse.vstack([part for both in zip(sample.coefficients, missed) for part in both])
            centred = sparse.hstack([rows, less_level])
            spread = sparse.diags_array(np.tile(np.sqrt(shares), k)) @ centred
            self._resampled = OfRows(sample.weights)
        self._level, self._spread = Combinations(level), Combinations(spread)

    def __call__(self, theta: Enclosure) -> Enclosed:
        sample, f = self._sample, self._basis(theta)
        level = self._level @ f
        flat = self._spread @ Enclosure.stacked([f, level])
        s = Enclosure(*(each.reshape(len(sample.names), -1, *each.shape[1:]) for each in flat.arrays))
        sd, directions = _length(s)
        t = _standardised(level, sd).affine(sample.root_n)

        def cell(at: int, floor: float) -> Cell:
            own = Directions(*(each[:, at] for each in directions))
            resamples = None if sample.additive else partial(self._resampled.ranges, own)
            low = np.clip(floor, t.low[:, at], t.high[:, at])
            return Cell(sample, Range(low, t.high[:, at]), sd.high[:, at] == 0, resamples)

        return Enclosed(t, cell)


def _length(s: Enclosure) -> tuple[Enclosure, Directions]:
    """The length and direction of (k, rank, cells) vectors, from their parts along the centre's and across it."""
    unit = np.nan_to_num(s.centre / np.linalg.norm(s.centre, axis=1, keepdims=True))
    along = s.weighted(unit)
    turns = s.slopes - unit[..., None] * np.einsum("jrc,jrcd->jcd", unit, s.slopes)[:, None]
    rest = np.minimum(np.linalg.norm(s.radius, axis=1), weighted_sum(np.sqrt(np.abs(1 - unit**2)), s.radius))
    across, least = np.linalg.norm(turns, axis=1).sum(axis=2) + rest, np.maximum(along.low, 0.0)
    extra = np.hypot(least, across) - least  # the most by which the length exceeds the part along
    nearest, farthest = np.clip(0.0, s.low, s.high), np.maximum(-s.low, s.high)
    length = Enclosure.of(
        np.maximum(np.linalg.norm(nearest, axis=1), least),
        np.minimum(np.linalg.norm(farthest, axis=1), np.hypot(np.maximum(-along.low, along.high), across)),
        np.where(least > 0, along.centre + extra / 2, np.nan),
        along.slopes,
        along.radius + extra / 2,
    )
    scale = np.where(least > 0, 1 / least, 0.0)
    turns = (turns * scale[:, None, :, None]).transpose(0, 2, 3, 1)
    return length, Directions(unit.transpose(0, 2, 1), turns, np.where(least > 0, rest * scale, np.inf))


def _standardised(level: Enclosure, sd: Enclosure) -> Enclosure:
    """``snapshot.standardised``, which is ``CERTAIN`` times the level's sign where a moment is constant."""
    mean, constant = level * sd**-1, sd.high == 0
    low, high = CERTAIN * np.sign(level.low), CERTAIN * np.sign(level.high)
    low = np.where(constant, low, np.where(sd.low == 0, np.minimum(mean.low, low), mean.low))
    high = np.where(constant, high, np.where(sd.low == 0, np.maximum(mean.high, high), mean.high))
    return Enclosure.of(low, high, np.where(sd.low == 0, np.nan, mean.centre), mean.slopes, mean.radius)

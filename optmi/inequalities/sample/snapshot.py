"""The moments at one theta: everything that a test reads. Arrays of draws have the shape (moments, draws)."""

from collections.abc import Iterator
from functools import cached_property, lru_cache, reduce

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.sample.weights import Draws, Weights
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

CONSTANT = 1e-13  # a standard deviation this small beside the moment's own size is rounding
CONSTANT_IN_RESAMPLE = 1e-12  # the same for a resample's variance, as a share of the sample's
CELLS = 1 << 21
EVERY = slice(None)
# Stands for infinity as a constant moment's standardised mean, so that differences stay numbers.
CERTAIN = 1e6


def resampled(mean: Array, shift: Array, variance: Array) -> Array:
    """A resample's standardised mean. If the moment is constant there, it takes the sample's standard deviation."""
    return (mean + shift) / np.sqrt(
        np.where(variance <= CONSTANT_IN_RESAMPLE * (1 + shift**2), 1.0, variance)
    )


def standardised(level: Array, sd: Array) -> Array:
    """Means over standard deviations. A constant moment holds or fails for certain, unless it is exactly 0."""
    with np.errstate(all="ignore"):
        return np.where(sd == 0, CERTAIN * np.sign(level), level / sd)


class Snapshot:
    """A subclass sets the sample's ``mean`` and ``sd`` and gives the centred rows, or faster routes to their sums.

    Attributes:
        mean: Each moment's mean over its standard deviation. A constant moment has ``CERTAIN`` times its sign.
        t: The same, times root n.
        degenerate: Whether some moment is constant here.
        impossible: Whether one is constant and negative, so that every test rejects.
        draws: Which of the draws it has.
    """

    draws: Draws = EVERY

    def __init__(
        self, point: Array, weights: Weights, mean: Array, sd: Array, constant: NDArray[np.bool_]
    ) -> None:
        self.point, self.weights, self.constant = point, weights, constant
        self.level = mean
        self.degenerate = bool(constant.any())
        self.sd = np.where(constant, 1.0, sd) if self.degenerate else sd
        self.mean: Array = mean / self.sd
        self.impossible = False
        if self.degenerate:
            self.mean[constant] = standardised(mean[constant], np.zeros(1))
            self.impossible = bool((mean[constant] < 0).any())
        self.root_n: float = weights.units.n**0.5
        self.t: Array = self.root_n * self.mean

    @cached_property
    def scores(self) -> Array:
        """(groups, k): each distinct unit's moments less their mean, over their standard deviation."""
        raise NotImplementedError

    @cached_property
    def correlation(self) -> Array:
        """The (k, k) sample correlation matrix, (4.3)."""
        matrix = (self.scores.T * self.weights.sample) @ self.scores
        np.fill_diagonal(matrix, 1.0)
        return matrix

    @cached_property
    def resamples(self) -> tuple[Array, Array, NDArray[np.bool_]]:
        """Each resample's mean less the sample's, and its standard deviation, both in the sample's standard
        deviations; and where a moment is constant in a resample, and so takes the sample's."""
        shift, variance = self._sums(EVERY)
        if self.weights.units.normal:
            variance = np.ones_like(shift)
        constant = variance <= CONSTANT_IN_RESAMPLE * (1 + shift * shift)
        variance[constant] = 1.0
        constant[self.constant] = False
        return shift, np.sqrt(variance, out=variance), constant

    @cached_property
    def centred(self) -> Array:
        """root n (resample's mean - sample's) over the *sample's* standard deviation."""
        return self.weights.units.resampler.size**0.5 * self._shift()

    @cached_property
    def studentized(self) -> Array:
        """root n (resample's mean - sample's) over the resample's standard deviation."""
        shift, ratio, _ = self.resamples
        return self.weights.units.resampler.size**0.5 * shift / ratio

    @cached_property
    def resampled_line(self) -> tuple[Array, Array]:
        """The slope and the level of ``resampled_t`` in ``t``, while the scores stay as they are."""
        shift, ratio, _ = self.resamples
        return 1 / ratio, self.root_n * shift / ratio

    @cached_property
    def resampled_t(self) -> Array:
        """root n times each resample's mean over its standard deviation. Less ``t``, it is nu* of (4.17)."""
        shift, ratio, _ = self.resamples
        found = shift * self.root_n
        found += self.t[:, None]
        found /= ratio
        return found

    def only(self, draws: Rows) -> "Snapshot":
        """The same with a few of the draws, which costs far less."""
        return _SomeDraws(self, draws)

    @property
    def shares_correlation(self) -> bool:
        """Whether every draw has the sample's correlation matrix."""
        return self.weights.units.normal

    def resample_correlations(self, columns: Rows, draws: Rows) -> Iterator[tuple[Rows, Array]]:
        """Runs of these draws, each with the (draws, c, c) correlation matrices of these moments in its resamples.

        A moment that is constant in a resample has no correlation there. A matrix that all draws share has a
        first axis of length 1.
        """
        if self.shares_correlation:
            yield draws, self.correlation[np.ix_(columns, columns)][None]
            return
        shift, ratio, constant = (part[columns] for part in self.resamples)
        scores, c, scale = self.scores.T[columns], len(columns), np.where(constant, 0.0, 1 / ratio)
        left, right = np.triu_indices(c)
        place = np.zeros((c, c), dtype=np.intp)
        place[left, right] = place[right, left] = np.arange(len(left))
        step = max(CELLS // max(c * c, 1), 1)
        blocks = [slice(row, row + step) for row in range(0, scores.shape[1], step)]
        products = lru_cache(1)(lambda at: scores[left, blocks[at]] * scores[right, blocks[at]])
        for run, weights in self.weights.chunks():
            wanted = draws[(draws >= run.start) & (draws < run.stop)]
            for start in range(0, len(wanted), max(step // 2, 16)):
                some = wanted[start : start + max(step // 2, 16)]
                part, mean, stretch = weights[some - run.start].T, shift.take(some, 1), scale.take(some, 1)
                sums = reduce(np.add, (products(at) @ part[rows] for at, rows in enumerate(blocks)))
                for j in range(c):
                    row = sums[place[j, j] : place[j, j] + c - j]
                    row -= mean[j] * mean[j:]
                    row *= stretch[j] * stretch[j:]
                    row[0] = 1.0
                yield some, np.ascontiguousarray(sums.T).take(place, axis=1)

    def _shift(self) -> Array:
        return self.resamples[0]

    def _sums(self, draws: Draws) -> tuple[Array, Array]:
        """Some resamples' ``shift``, and their variance over the sample's."""
        sums = self.weights.sums(np.concatenate([self.scores, self.scores**2], axis=1), draws)
        shift, squares = sums[: len(self.t)], sums[len(self.t) :]
        return shift, squares - shift * shift


class _SomeDraws(Snapshot):
    def __init__(self, whole: Snapshot, draws: Rows) -> None:
        cached = "resamples", "centred", "studentized", "resampled_line", "resampled_t"
        vars(self).update({name: each for name, each in vars(whole).items() if name not in cached})
        self._whole, self.draws = whole, draws

    @cached_property
    def correlation(self) -> Array:
        return self._whole.correlation

    def _sums(self, draws: Draws) -> tuple[Array, Array]:
        return self._whole._sums(self.draws)


class RowSnapshot(Snapshot):
    """From the (groups, k) matrix of moments itself."""

    def __init__(self, point: Array, weights: Weights, rows: Array) -> None:
        mean = rows[0] + weights.shares @ (rows - rows[0])  # exact for a constant moment
        self._centred = np.vstack([rows - mean, weights.unseen]) if len(weights.unseen) else rows - mean
        sd = _root_mean_square(self._centred, weights.sample)
        super().__init__(point, weights, mean, sd, sd <= CONSTANT * np.abs(mean) + np.finfo(float).tiny)

    @cached_property
    def scores(self) -> Array:
        return self._centred * np.where(self.constant, 0.0, 1 / self.sd)

    def _shift(self) -> Array:
        return self.weights.sums(self.scores)


def _root_mean_square(columns: Array, shares: Array) -> Array:
    with np.errstate(all="ignore"):
        found = np.sqrt(np.einsum("i,ij,ij->j", shares, columns, columns))
    extreme = ~squarable(found)
    if extreme.any():
        size = np.maximum(np.abs(columns[:, extreme]).max(axis=0), np.finfo(float).tiny)
        found[extreme] = size * np.sqrt(shares @ (columns[:, extreme] / size) ** 2)
    return found


def squarable(sd: Array) -> NDArray[np.bool_]:
    """Whether a standard deviation came from squares that neither overflowed nor underflowed."""
    return (sd > 1e-150) & (sd < 1e150)

"""Random draws that depend on the seed and the draw's number alone, never on who computes them."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_DRAWS

CHUNK_CELLS = 1 << 19  # draws times units in one run of draws: a few megabytes


def generator(seed: int, purpose: str, draw: int = 0) -> np.random.Generator:
    """The stream for one purpose and one draw. Different purposes are independent."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), draw)))


def chunks(total: int, size: int) -> list[range]:
    """Consecutive ranges of at most ``size`` that cover ``range(total)``."""
    return [range(start, min(start + size, total)) for start in range(0, total, max(size, 1))]


def rank(draws: int, alpha: float) -> int:
    """The position from 0 of the ``1 - alpha`` quantile: order statistic ceil(draws (1 - alpha))."""
    return max(math.ceil(draws * (1 - alpha) - 1e-9), 1) - 1


def quantile(values: Array, alpha: float) -> float:
    """The ``1 - alpha`` quantile of simulated values. A draw that is NaN is an error, never left out."""
    if np.isnan(values).any():
        raise FloatingPointError(f"Draw {int(np.argmax(np.isnan(values)))} is not a number.")
    at = rank(len(values), alpha)
    return float(np.partition(values, at)[at])


def tallies(picks: NDArray[np.intp], units: int) -> Array:
    """How often each row of picks holds each unit."""
    cells = picks + np.arange(len(picks))[:, None] * units
    return np.bincount(cells.ravel(), minlength=len(picks) * units).reshape(-1, units).astype(float)


@dataclass(frozen=True, eq=False)
class Resampler:
    """Resamples of ``units`` rows or clusters, each of ``size`` picks with replacement.

    Attributes:
        given: The user's own resamples, which replace the generator.
        cumulative: The running sum of the units' probabilities, less the last, if they are not equal.
    """

    units: int
    size: int
    draws: int
    seed: int
    given: NDArray[np.integer[Any]] | None = None
    cumulative: Array | None = None

    @classmethod
    def parse(
        cls, units: int, draws: Any, seed: Any, resamples: Any = None, unit: str = "row", size: int = 0
    ) -> "Resampler":
        """Check a user's ``draws``, ``seed`` and ``resamples``. Given resamples set the number of draws.

        ``unit`` is the word for one unit in messages. A resample has as many picks as units, unless ``size`` is given.
        """
        seed = checks.integer("seed", seed, 0)
        if resamples is None:
            return cls(units, size or units, checks.integer("draws", draws, 2, MAX_DRAWS), seed)
        try:
            given = np.array(resamples)
        except ValueError:
            raise InputError(
                f"resamples must have shape (draws, {units}), but its rows differ in length."
            ) from None
        if given.ndim != 2 or given.shape[1] != units or len(given) < 2:
            raise InputError(
                f"resamples must have shape (draws, {units}), one {unit} index for each {unit}, "
                f"with at least 2 draws, not {given.shape}."
            )
        whole = given.dtype.kind in "iu" or (given.dtype.kind == "f" and (given == np.floor(given)).all())
        if not whole or given.min() < 0 or given.max() >= units:
            raise InputError(f"resamples must hold whole {unit} indices from 0 to {units - 1}.")
        return cls(units, units, len(given), seed, given.astype(np.int32))

    def tilted(self, probabilities: Array) -> "Resampler":
        """Resamples that pick each unit with its own probability, as Brown and Newey's do."""
        return replace(self, cumulative=np.cumsum(probabilities)[:-1])

    def chunks(self) -> Iterator[range]:
        """The draws, in runs small enough that memory does not grow with draws times rows."""
        return iter(chunks(self.draws, max(CHUNK_CELLS // self.units, 1)))

    def indices(self, draws: range) -> NDArray[np.intp]:
        """The units that each of a run of draws picks, with shape (len(draws), size)."""
        if self.given is not None:
            return self.given[draws.start : draws.stop].astype(np.intp)
        if self.cumulative is not None:
            # Sorted uniforms are found faster, and the order within a resample does not matter.
            uniforms = np.sort(self._uniforms("brown-newey", draws))
            return np.searchsorted(self.cumulative, uniforms, side="right")
        uniforms = self._uniforms("resamples", draws)
        uniforms *= self.units
        return uniforms.astype(np.intp)

    def counts(self, draws: range, groups: NDArray[np.intp] | None = None) -> Array:
        """How often each draw picks each unit, or each group of units if ``groups`` labels them from 0."""
        picked, width = self.indices(draws), self.units
        if groups is not None:
            picked, width = groups[picked], int(groups.max()) + 1
        return tallies(picked, width)

    def _uniforms(self, purpose: str, draws: range) -> Array:
        """One uniform uses one step of the generator, so draw b owns steps b * size to (b + 1) * size."""
        stream = generator(self.seed, purpose)
        stream.bit_generator.advance(draws.start * self.size)  # type: ignore[attr-defined]
        return stream.random((len(draws), self.size))

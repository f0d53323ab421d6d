"""Moments whose noise is the same but for its sign: the two halves of an equality, or two bounds on one mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.data import Rows

ROUNDING = 1e-9  # of a correlation, or of a standardised mean


@dataclass(frozen=True, eq=False)
class Opposites:
    """What holds at each of some thetas.

    Attributes:
        equalities: Which moments are half of an equality, however it was declared.
        halves: (pairs, 2): the two halves of each.
        brackets: (pairs, 2): the other opposite moments, which leave some room between them.
        distinct: The number of moments, with an equality counted once.
    """

    equalities: NDArray[np.bool_]
    halves: Rows
    brackets: Rows
    distinct: int

    @classmethod
    def at(cls, points: Sequence[Snapshot]) -> "Opposites":
        """A theta at which a moment is constant says nothing of its noise."""
        mirrored = np.array([at.correlation < ROUNDING - 1 for at in points])
        silent = np.array([at.constant[:, None] | at.constant for at in points])
        first, second = np.nonzero(np.triu(mirrored.any(axis=0) & (mirrored | silent).all(axis=0)))
        means = np.array([at.mean for at in points])
        exact = np.isclose(means[:, first], -means[:, second], rtol=ROUNDING, atol=ROUNDING).all(axis=0)
        equalities = np.isin(np.arange(means.shape[1]), [first[exact], second[exact]])
        pairs = np.column_stack([first, second])
        brackets = pairs[~equalities[first] & ~equalities[second]]
        return cls(equalities, pairs[exact], brackets, len(equalities) - len(set(second[exact])))

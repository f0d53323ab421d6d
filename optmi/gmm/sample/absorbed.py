"""A formula's moments with fixed effects absorbed: each column is its residual from the effects' dummies.

The means of products of such residuals do not move with the effects, to first order. So 2SLS and its robust variance
are those of the residuals, taken as data. The efficient weight does move with them, unless each group lies within one
cluster. Then the robust variance has a further term, and each resample absorbs the effects again.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optmi.errors import InputError
from optmi.gmm.formula.design import Design
from optmi.gmm.formula.effects import Effects, Projection
from optmi.gmm.sample.base import Batch, Moments
from optmi.gmm.sample.linear import LinearMoments, event_size, standard_deviations
from optmi.gmm.unit_sums import Columns
from optmi.inputs.checks import Array, listing
from optmi.inputs.parameters import Box
from optmi.resampling.units import Units

ROUNDING = 1e-13  # of a column's own size, which is all that is left of a constant
PROJECTED = 1e-8  # what is left of a column that the effects span, relative to its spread, with a wide margin


class Absorbed(NamedTuple):
    """A design whose columns are residuals, and its instruments' standard deviations and ``event_size`` before."""

    design: Design
    effects: Effects
    spreads: Array
    event: float

    @classmethod
    def of(cls, design: Design, units: Units, effects: Effects) -> "Absorbed":
        """Take over the design's columns, and refuse those of which nothing is left, but for an interaction's cells."""
        if units.rows <= effects.rank + len(design.moments):
            raise InputError(
                f"There are too few rows: {units.rows:,} for {effects.rank:,} absorbed effects and "
                f"{len(design.moments)} moments. Absorb fewer effects, or use more data."
            )
        spreads = dict(zip(design.moments, standard_deviations(design.instruments, units.weights)))
        event = event_size(design.outcome)
        lost = _absorb(design, Projection(effects, _row_weights(units)))
        design = design.without_spanned_cells(PROJECTED)
        if lost := [
            name for name in lost if name in (design.outcome_name, *design.parameters, *design.moments)
        ]:
            raise InputError(
                f"The effects of {listing(effects.levels)} absorb {listing(lost)}: nothing is left once they are taken "
                "out. Remove what they absorb from the formula, or absorb fewer effects."
            )
        return cls(design, effects, np.array([spreads[name] for name in design.moments]), event)


class AbsorbedMoments(LinearMoments):
    """The moments of the residuals, and what the effects add to their variance and their draws."""

    collinear = exact_fit = PROJECTED
    needs_intercept = False

    def __init__(self, absorbed: Absorbed, box: Box, units: Units) -> None:
        design, effects, self._spreads, event = absorbed
        self.effects, self.row_weights = effects, _row_weights(units)
        super().__init__(design, box, units, event)
        self.inflation = units.rows / (units.rows - effects.cost)
        self.moves_with_draws = bool(effects.crossing) or units.codes is None

    def spreads(self, chosen: list[int]) -> Array:
        """Those of the user's own columns, in which a direct effect is measured."""
        return self._spreads[chosen]

    def magnitudes(self, point: Array, values: Array) -> Array:
        """The projection's error counts as rounding too."""
        return super().magnitudes(point, values) * PROJECTED / ROUNDING

    def in_draw(self, counts: Array) -> Moments:
        """A cluster that is drawn twice has two sets of its own effects, which are equal. So counts act as weights."""
        if not self.moves_with_draws:
            return self
        other = copy.copy(self)
        other._projection = Projection(self.effects, self.row_weights * self._by_row(counts[0]))
        columns = np.vstack([self._z, self._columns])
        other._projection.remove(columns)
        other._z, other._columns = np.split(columns, [len(self._z)])
        other._weighted = other._z * self.row_weights
        return other

    def through_effects(self, batch: Batch, point: Array, pull: Array, left: Array, paired: Array) -> Columns:
        """Minus ``left`` times the change in S a that comes through the effects, as each unit counts a little more.

        That takes from every row its fitted value of the unit's own residuals and instruments. The projection is
        symmetric, so it is applied once to what those changes multiply, and not once for each unit.

        Args:
            batch: One sample or resample.
            point: The estimate at which S is taken.
            pull: The vector a.
            left: A (d, k) matrix.
            paired: The (k, units) centred moments, each summed over its pairs.
        """
        residual, pulled, along = self.residual(point), pull @ self._z, self._by_row(pull @ paired)
        instruments, partners = left @ self._z, self._by_row(left @ paired)
        columns = np.vstack([residual * along, residual * partners, instruments * along + pulled * partners])
        columns *= self.row_weights * batch.size[0]
        common, own, of_residual = np.split(self._projection.fitted(columns), [1, 1 + len(left)])
        found = instruments * common + pulled * own + residual * of_residual
        return Columns(self.units.collect(found.T).T[None])

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.effects, self.row_weights)


def _row_weights(units: Units) -> Array:
    return np.ones(units.rows) if units.weights is None else units.weights


def _absorb(design: Design, projection: Projection) -> list[str]:
    """Replace the design's columns by their residuals, and name those of which nothing is left."""
    columns = [
        *zip(design.parameters, design.regressors),
        *zip(design.moments, design.instruments),
        (design.outcome_name, design.outcome),
    ]
    done: dict[str, Array] = {}
    lost = []
    for name, column in columns:
        if name in done:  # an exogenous regressor is an instrument too
            column[:] = done[name]
            continue
        floor = PROJECTED * column.std() + ROUNDING * np.abs(column).max()
        projection.remove(column[None])
        done[name] = column
        if column.std() <= floor:
            column[:] = 0  # its rounding errors would pass for a direction of their own
            lost.append(name)
    return lost

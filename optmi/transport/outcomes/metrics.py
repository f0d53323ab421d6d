"""The discrepancies: the distances behind (2.5) and (2.7), and a user's own."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import CHUNK_CELLS, chunks
from optmi.transport.declaration.observations import Group
from optmi.transport.declaration.rules import Rules

RIDGE = 1e-5  # footnote 24, here relative to each outcome's scale


def add_gaps(cost: Array, points: Array, low: Array, high: Array, correlation: Array | None = None) -> Array:
    """Add the squared distance from each point, a row of ``cost``, to each box, a column.

    With a ``correlation`` the distance is Mahalanobis's.
    """
    if correlation is not None:
        for part in chunks(len(points), max(CHUNK_CELLS // low.size, 1)):
            run = slice(part.start, part.stop)
            cost[run] += _correlated_gaps(points[run], low, high, correlation)
        return cost
    for point, lower, upper in zip(points.T, low.T, high.T):
        gap = np.maximum(point[:, None], lower)
        np.minimum(gap, upper, out=gap)
        gap -= point[:, None]
        gap *= gap
        cost += gap
    return cost


def _correlated_gaps(points: Array, low: Array, high: Array, correlation: Array) -> Array:
    """The nearest point of a box holds some coordinates at an end, and leaves the others free.

    Each such face has a closed form. Where its multipliers all push into the box, that is a lower bound on the
    distance by duality, and the right face attains it. So the distance is the largest of them.
    """
    best = np.zeros((len(points), len(low)))
    for face in itertools.product(*([None, *_ends(*each)] for each in zip(low.T, high.T))):
        held = [at for at, end in enumerate(face) if end is not None]
        if not held:
            continue
        ends, inward = np.array([face[at] for at in held]).transpose(1, 0, 2)
        gaps = ends[:, None] - points.T[held, :, None]
        multipliers = np.tensordot(np.linalg.inv(correlation[np.ix_(held, held)]), gaps, axes=1)
        pushing = (multipliers * inward[:, None] > 0).all(axis=0)
        np.maximum(best, np.einsum("kij,kij->ij", multipliers, gaps), out=best, where=pushing)
    return best


def _ends(low: Array, high: Array) -> list[Array]:
    """Along one axis, each box's first finite end and then its second: where it is, and which way is in, or 0."""
    below, above = np.isfinite(low), np.isfinite(high)
    from_above = np.array([np.where(above, high, 0), np.where(above, -1, 0)])
    first = np.where(below, [low, np.ones(len(low))], from_above)
    return [each for each in (first, np.where(below, from_above, 0)) if each[1].any()]


@dataclass(frozen=True, eq=False)
class OutcomeMetric:
    """(2.7) as the covariate cost plus a distance between outcomes, net of their regression on the covariates.

    That is the partitioned inverse of the covariance of (Y, X).
    """

    fitted: Array  # by cell
    whiten: Array

    @classmethod
    def simulate(
        cls, group: Group, means: Array, within: Array, scale: Array, merged: tuple[Any, Array] | None = None
    ) -> "OutcomeMetric":
        """From each row's expected outcome and the mean covariance around it, under uniform selection.

        Where one of the ``means`` stands for several rows, ``merged`` has the cell of each and its number of rows.
        """
        cells, rows = merged or (group.cell, np.ones(len(means)))
        place, level = group.place[cells], rows @ means / len(group.rows)
        scale = np.where(scale > 0, scale, 1.0)  # an outcome that never varies
        shares = rows / max(len(group.rows) - 1, 1)
        slopes = (place.T * shares) @ (means - level)
        residuals = means - level - place @ slopes
        covariance = ((residuals.T * shares) @ residuals + within) / np.outer(scale, scale)
        spread, axes = np.linalg.eigh(covariance)
        whiten = axes / np.sqrt(np.maximum(spread, 0) + RIDGE) / scale[:, None]
        return cls(level + group.place @ slopes, whiten)

    def __call__(self, y: Array, cells: np.ndarray) -> Array:
        """Coordinates in which the rest of the cost is the squared distance."""
        return (y - self.fitted[cells]) @ self.whiten


def own_costs(rules: Rules, latents: Array, sources: Rows, y: Array, sinks: Rows) -> Array:
    """From the rows ``sources`` with their ``latents``, to the rows ``sinks`` with the outcomes ``y``.

    The function sees one row for each pair, so that it is written like any other.
    """
    sample, cost = rules.sample, np.empty((len(sources), len(sinks)))
    for part in chunks(len(sources), max(CHUNK_CELLS // len(sinks), 1)):
        left, right = np.repeat(sources[part], len(sinks)), np.tile(sinks, len(part))
        outcomes = sample.outcomes_as(np.tile(y, (len(part), 1)))
        x, x_observed = sample.covariates_at(left), sample.covariates_at(right)
        cost[part] = rules.discrepancy(latents[left], x, outcomes, x_observed, right).reshape(len(part), -1)
    return cost

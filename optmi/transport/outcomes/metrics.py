"""The discrepancies: the distances behind (2.5) and (2.7), and a user's own."""

from dataclasses import dataclass

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import CHUNK_CELLS, chunks
from optmi.transport.declaration.observations import Group
from optmi.transport.declaration.rules import Rules

RIDGE = 1e-5  # footnote 24, here relative to each outcome's scale


def add_gaps(cost: Array, points: Array, low: Array, high: Array) -> Array:
    """Add the squared distance from each point, a row of ``cost``, to each box, a column."""
    for point, lower, upper in zip(points.T, low.T, high.T):
        gap = np.maximum(point[:, None], lower)
        np.minimum(gap, upper, out=gap)
        gap -= point[:, None]
        gap *= gap
        cost += gap
    return cost


@dataclass(frozen=True, eq=False)
class OutcomeMetric:
    """(2.7) as the covariate cost plus a distance between outcomes, net of their regression on the covariates.

    That is the partitioned inverse of the covariance of (Y, X).
    """

    fitted: Array  # by cell
    whiten: Array

    @classmethod
    def simulate(cls, group: Group, means: Array, within: Array, scale: Array) -> "OutcomeMetric":
        """From each row's expected outcome and the mean covariance around it, under uniform selection."""
        place, level = group.place[group.cell], means.mean(axis=0)
        scale = np.where(scale > 0, scale, 1.0)  # an outcome that never varies
        degrees = max(len(means) - 1, 1)
        slopes = place.T @ (means - level) / degrees
        residuals = means - level - place @ slopes
        covariance = (residuals.T @ residuals / degrees + within) / np.outer(scale, scale)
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

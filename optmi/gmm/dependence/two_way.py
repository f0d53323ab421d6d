"""Clusters in two dimensions, after Cameron, Gelbach and Miller (2011)."""

from collections.abc import Mapping

import numpy as np

from optmi.errors import InputError
from optmi.gmm.dependence.independent import Covariance, Linked
from optmi.gmm.geometry import normaliser, triangle
from optmi.gmm.unit_sums import Combination, combined
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.groups import crossed, group_sums

POSITIVE = 1e-8  # a two-way variance that is a smaller share of the cells' own is zero but for rounding
REPAIRED = (
    "The two-way variance is not positive definite, as happens with few clusters or with dummies for them. In each "
    "direction where it is not positive, it was replaced by the variance that takes each cell of the two dimensions as "
    "a cluster."
)


class TwoWay(Linked):
    """Two rows are paired if they share either cluster: the two one-way variances, less that of their cells."""

    def __init__(self, clusters: Mapping[str, Rows]) -> None:
        self.counts = {name: int(codes.max()) + 1 for name, codes in clusters.items()}
        self.groups = (*clusters.values(), crossed(*clusters.values()))
        for name, count in self.counts.items():
            if count < 2:
                raise InputError(
                    f"There are too few clusters in {name!r}: all rows are in one. Cluster by the other alone."
                )

    def own(self, values: Array) -> Array:
        first, second, cells = (group_sums(values, codes)[..., codes] for codes in self.groups)
        return (first + second - cells) / 2

    others = own

    def covariance(self, parts: Combination, shares: Array, picks: Rows | None) -> Covariance:
        """Of the sample, as there is no bootstrap. The repair does not depend on the parameters' units."""
        values = combined(parts)[0] * np.sqrt(shares[0])
        sums = [group_sums(values, codes) for codes in self.groups]
        axes, inverse = normaliser(triangle(sums[2].T))
        first, second, cells = ((axes.T @ each) @ (axes.T @ each).T for each in sums)
        ratios, directions = np.linalg.eigh(first + second - cells)
        by_cell = ((cells @ directions) * directions).sum(axis=0)  # 1, or 0 where no row has any influence
        failed = ratios <= POSITIVE * by_cell
        factor = inverse.T @ directions
        matrix = factor * np.where(failed, by_cell, ratios) @ factor.T
        return Covariance(matrix[None], bool((failed & (by_cell > 0.5)).any()))

    def require_weight(self, moments: int) -> None:
        for name, count in self.counts.items():
            if count <= moments:
                raise InputError(
                    f"There are too few clusters in {name!r}: {count} for {moments} moments, whose weight needs at "
                    f"least {moments + 1} in each dimension. Use steps=1, or cluster by the other alone."
                )

    def independent(self, units: int) -> float:
        return min(self.counts.values())

"""The independent units, rows or clusters, and the rows' weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optmi.errors import InputError
from optmi.inputs import data as reading
from optmi.inputs.checks import Array
from optmi.inputs.data import Data, Rows
from optmi.inputs.named import Named


@dataclass(frozen=True, eq=False)
class Units:
    """A unit's moment is the sum of its rows' moments, each times its weight. The weights average 1."""

    rows: int
    codes: Rows | None
    weights: Array | None
    counts: Named[int]

    @property
    def word(self) -> str:
        return "row" if self.codes is None else "cluster"

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each unit."""
        return np.ones(self.rows) if self.codes is None else np.bincount(self.codes).astype(float)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def collector(self) -> sparse.csr_array:
        """The matrix that takes rows to units."""
        places = np.arange(self.rows)
        weights = np.ones(self.rows) if self.weights is None else self.weights
        return sparse.csr_array((weights, (places if self.codes is None else self.codes, places)))

    def collect(self, values: Array) -> Array:
        """Values with the rows on their first axis, as values of the units."""
        return values if self.codes is None and self.weights is None else self.collector @ values

    def require(self, moments: int, other_remedy: str = "") -> None:
        """Refuse units too few for the moments' variance to have full rank."""
        if self.count <= moments:
            remedy = "Use finer clusters" if self.word == "cluster" else "Use more data"
            raise InputError(
                f"There are too few {self.word}s: {self.count} for {moments} moments, whose variance needs at "
                f"least {moments + 1}. {remedy}, or fewer moments or instruments{other_remedy}."
            )

    def require_rows(self, moments: int) -> None:
        """What 2SLS needs, which never inverts the moments' variance: rows enough, and two clusters."""
        replace(self, codes=None).require(moments)
        if self.count < 2:
            raise InputError("There are too few clusters: all rows are in one. Use finer clusters.")


def read(
    source: Any, missing: str, cluster: Any, obs_weights: Any, use: Callable[[Data], object]
) -> tuple[Data, Units]:
    """The data without its rows of zero weight or, if so asked, with missing values; and its units."""

    def everything(data: Data) -> None:
        if cluster is not None:
            data.codes(cluster)
        if obs_weights is not None:
            data.numbers(obs_weights, "obs_weights")
        use(data)

    data = reading.read(source, missing, everything)
    counts, weights = {"rows dropped": data.dropped}, None
    if obs_weights is not None:
        weights = _checked(data, data.numbers(obs_weights, "obs_weights"))
        counts["rows of zero weight"] = int((weights == 0).sum())
        if not weights.all():
            data, weights = data.take(np.flatnonzero(weights)), weights[weights > 0]
        weights = weights / weights.max()
        weights = weights / weights.mean()
    codes = None if cluster is None else data.codes(cluster)
    return data, Units(data.n, codes, weights, Named(counts, "count"))


def _checked(data: Data, weights: Array) -> Array:
    if weights.ndim != 1:
        raise InputError(f"obs_weights must be one column, not of shape {weights.shape}.")
    if (weights < 0).any():
        at = int(np.argmax(weights < 0))
        raise InputError(
            f"obs_weights is negative, {weights[at]:g}, at row {data.label(at)!r}. Weights must be 0 or more."
        )
    if np.count_nonzero(weights) < 2:
        raise InputError("obs_weights leaves too few rows: at least 2 must have a weight above zero.")
    return weights

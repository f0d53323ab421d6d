"""The rows that a model uses: outcomes, covariates, and the groups between which nothing is transported."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from optmi.errors import InputError
from optmi.inputs import data as inputs
from optmi.inputs.checks import Array, listing
from optmi.inputs.data import Data, Rows
from optmi.inputs.limits import MAX_CELLS, MAX_GROUP_ROWS
from optmi.inputs.named import Named

REDUNDANT = 1e-12  # an eigenvalue of the covariates' correlations below this is an exact relation


@dataclass(frozen=True, eq=False)
class Group:
    """Rows that may be matched with one another. A cell is the rows with one value of the covariates.

    Attributes:
        rows: Positions in the sample.
        cell: Each row's cell, numbered in the order of the covariates.
        first: Each cell's first row, as a position in the sample.
        place: Each cell's covariates, in coordinates whose squared distance is the covariate cost.
    """

    rows: Rows
    cell: Rows
    first: Rows
    place: Array

    def apart(self, left: Rows, right: Rows) -> Array:
        """The covariate cost between cells."""
        if not self.place.shape[1]:
            return np.zeros((len(left), len(right)))
        return cdist(self.place[left], self.place[right], "sqeuclidean")

    @cached_property
    def sizes(self) -> Array:
        """The rows in each cell."""
        return np.bincount(self.cell).astype(float)

    @cached_property
    def row_costs(self) -> Array:
        return self.apart(self.cell, self.cell)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "row_costs"}


class Observations:
    """A checked copy of the columns that the model names."""

    def __init__(
        self, source: Any, outcome: Any, covariates: Any, groups: Any, missing: str, weighted: bool
    ) -> None:
        self.outcomes, self.covariates = _names("outcome", outcome), _names("covariates", covariates)
        if not self.outcomes:
            raise InputError("outcome must name at least one column.")
        if both := [name for name in self.outcomes if name in self.covariates]:
            raise InputError(
                f"{listing(both)} cannot be both an outcome and a covariate. Remove it from one."
            )

        def use(data: Data) -> tuple[Array, Array, Rows]:
            return _matrix(data, self.outcomes), _matrix(data, self.covariates), _codes(data, groups)

        data = inputs.read(source, missing, use)
        self.y, self.x, codes = use(data)
        self.n, self.dropped = data.n, data.dropped
        self.labels = [data.label(row) for row in range(self.n)]
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        self.groups = [_group(rows, self.x[rows], weighted) for rows in members]
        self.pairs = sum(len(rows) ** 2 for rows in members)  # of rows that may be matched

    def __str__(self) -> str:
        in_groups = f" in {len(self.groups):,} groups" if len(self.groups) > 1 else ""
        return f"{self.n:,} rows{in_groups}"

    def covariates_at(self, rows: Any = slice(None)) -> Named[Array]:
        """The ``x`` that a user's function sees."""
        return _named(self.covariates, self.x[rows], "covariate")

    def outcomes_as(self, values: Array) -> Named[Array]:
        """The ``y`` that a user's function sees."""
        return _named(self.outcomes, values, "outcome")

    def limit_rows(self, merged: bool) -> None:
        """Refuse a group that is too large. Rows merge only where equal rows have equal costs."""
        for group in self.groups:
            count = len(group.rows)
            if merged and count > MAX_GROUP_ROWS:
                count = len(np.unique(np.column_stack([group.cell, self.y[group.rows]]), axis=0))
            if count > MAX_GROUP_ROWS:
                why = "" if merged else " Each row has a latent point of its own here, so none merge."
                raise InputError(
                    f"The group of row {self.labels[group.rows[0]]!r} has {count:,} distinct rows, past the limit "
                    f"of {MAX_GROUP_ROWS:,}.{why} Split the rows with groups="
                    f"{', or coarsen the covariates' if merged else ''}."
                )

    def limit_costs(self, options: int) -> None:
        """Refuse a draw whose costs are too many over all groups, if no rows merge and each has ``options``."""
        if options * self.pairs > MAX_CELLS:
            largest = max(len(group.rows) for group in self.groups)
            raise InputError(
                f"One draw could need {options * self.pairs:,} costs, past the limit of {MAX_CELLS:,}: the largest "
                f"group has {largest:,} rows, and a row may have {options} outcomes. Split the rows with groups=, "
                f"by labels that do not depend on the outcomes, into groups of at most "
                f"{max(MAX_CELLS // (options * self.n), 1):,} rows. Groups of about 100 are much faster."
            )


def _names(option: str, given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    names = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be a column's name or a list of names, not {given!r:.80}.")
    return tuple(dict.fromkeys(names))


def _matrix(data: Data, names: tuple[str, ...]) -> Array:
    for name in names:
        if data[name].ndim != 1:
            raise InputError(
                f"Column {name!r} has shape {data[name].shape}. Give each of its columns a name."
            )
    return np.column_stack([np.empty((data.n, 0)), *(data[name] for name in names)])


def _codes(data: Data, groups: Any) -> Rows:
    if groups is None:
        return np.zeros(data.n, dtype=np.intp)
    if isinstance(groups, list | tuple) and groups and all(isinstance(g, str) and g in data for g in groups):
        each = np.column_stack([data.codes(name, "groups") for name in groups])
        return np.unique(each, axis=0, return_inverse=True)[1].ravel()
    return data.codes(groups, "groups")


def _named(names: tuple[str, ...], values: Array, kind: str) -> Named[Array]:
    columns = np.array(values.T, order="C")
    columns.flags.writeable = False
    return Named(zip(names, columns), kind)


def _group(rows: Rows, x: Array, weighted: bool) -> Group:
    x = x[:, np.ptp(x, axis=0) > 0]
    if not x.shape[1]:
        return Group(rows, np.zeros(len(rows), dtype=np.intp), rows[:1], np.empty((1, 0)))
    _, first, cell = np.unique(x, axis=0, return_index=True, return_inverse=True)
    x = x - x.mean(axis=0)
    if weighted:
        x /= x.std(axis=0, ddof=1)
        spread, axes = np.linalg.eigh(x.T @ x / (len(x) - 1))
        x = x @ (axes[:, spread > REDUNDANT] / np.sqrt(spread[spread > REDUNDANT]))
    return Group(rows, cell.ravel(), rows[first], x[first])

"""Costs for finitely many outcomes. Equal rows merge, so that a problem's size need not grow with n."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.transport.declaration.draws import Draws
from optmi.transport.declaration.observations import Group
from optmi.transport.declaration.rules import Rules, Sets
from optmi.transport.outcomes.continuous import check_holds
from optmi.transport.outcomes.metrics import OutcomeMetric, add_gaps, own_costs
from optmi.transport.solving.blocks import Block, affordable

TABLE_COSTS = 1 << 22  # up to this many, the cost of every outcome in every cell is computed once


class Side(NamedTuple):
    """Sources or sinks: each is a cell with a set of outcomes, and stands for ``weight`` rows."""

    cells: Rows
    sets: Sets
    weight: Array
    rows: Rows

    @classmethod
    def merged(cls, group: Group, sets: Sets) -> "Side":
        """From one set for each row of the sample."""
        sets = sets[group.rows]
        packed = np.ascontiguousarray(np.packbits(sets, axis=1))
        keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}").ravel()
        kinds = np.unique(keys, return_inverse=True)[1]
        _, first, count = np.unique(group.cell * len(sets) + kinds, return_index=True, return_counts=True)
        return cls(group.cell[first], sets[first], count.astype(float), group.rows[first])

    @classmethod
    def tabulated(cls, group: Group, sets: Sets, table: Array) -> "Side":
        """From the count of each set in each cell."""
        cells, kinds = np.nonzero(table)
        return cls(cells, sets[kinds], table[cells, kinds], group.first[cells])

    def options(self) -> tuple[Rows, Rows]:
        """Each set's members by option, padded with its first, and how many it has."""
        choices = self.sets.sum(axis=1)
        order = np.argsort(~self.sets, axis=1, kind="stable")[:, : choices.max()].T
        return np.where(np.arange(len(order))[:, None] < choices, order, order[0]), choices


class FiniteCosts:
    """The options of a simulated sink are the outcomes in its predicted set."""

    def __init__(self, rules: Rules, draws: Draws, observed: Sequence[Side]) -> None:
        assert rules.declared.support is not None
        self._rules, self._draws, self._observed = rules, draws, observed
        self._declared, self._sample, self._support = rules.declared, rules.sample, rules.declared.support
        self._tables: dict[int, Array] = {}

    def unexplained(self) -> int | None:
        return None

    def observed(self) -> list[Block]:
        if self._declared.in_latent_space:  # the parameter-free bound relies on this, and never looks
            self._sets(self._points)
        return self._blocks(self._observed)

    def simulated(self, draws: Sequence[int]) -> Iterator[list[Block]]:
        groups = self._sample.groups
        if self._declared.masses is None or self._draws.given is not None:
            for draw in draws:
                sets = self._sets(self._draws.latents(draw))
                yield self._blocks([Side.merged(group, sets) for group in groups])
            return
        sets, masses = self._masses
        counts = self._draws.counts(draws, self._cell_sizes, masses)
        used = counts.any(axis=0)  # the draws share one array of costs, to the sinks that any of them has
        blocks = self._blocks(self._tabulated(sets, counts.max(axis=0)))
        ends = np.cumsum([0, *(len(block.demand) for block in blocks)]).tolist()
        for demand in counts[:, used] / self._sample.n:
            yield [block.with_demand(demand[a:b]) for block, a, b in zip(blocks, ends, ends[1:])]

    def _tabulated(self, sets: Sets, table: Array) -> list[Side]:
        return [Side.tabulated(group, sets, part) for group, part in self._by_group(table)]

    def _by_group(self, table: Array) -> Iterator[tuple[Group, Array]]:
        """Split a table that has a row for each cell."""
        start = 0
        for group in self._sample.groups:
            yield group, table[start : start + len(group.first)]
            start += len(group.first)

    @property
    def _cell_sizes(self) -> Array:
        return np.concatenate([group.sizes for group in self._sample.groups])

    def _sets(self, base: Array) -> Sets:
        sets = self._rules.sets(base)
        if self._declared.in_latent_space:
            rows, outcomes = np.nonzero(sets)
            low, high = self._boxes
            check_holds(self._rules, base[rows], (low[outcomes, rows], high[outcomes, rows]), rows)
        return sets

    def _blocks(self, sides: Sequence[Side]) -> list[Block]:
        blocks, n = [], self._sample.n
        grain = 0.0 if self._draws.points is None else 1 / n
        for at, (sources, sinks) in enumerate(zip(self._sources, sides)):
            outcomes, choices = sinks.options()
            affordable(len(outcomes), len(sources.cells), len(sinks.cells))
            cost = np.array([self._looked_up(at, sinks.cells, each) for each in outcomes])
            masses = sources.weight / n, sinks.weight / n
            blocks.append(Block(*masses, cost, choices, sources.rows, sinks.rows, grain))
        return blocks

    def _looked_up(self, at: int, cells: Rows, outcomes: Rows) -> Array:
        size = len(self._support)
        width = len(self._sample.groups[at].first) * size
        if width * len(self._sources[at].cells) * len(self._sources) > TABLE_COSTS:
            return self._cost(at, cells, outcomes)
        if at not in self._tables:
            self._tables[at] = self._cost(at, *np.divmod(np.arange(width), size))
        return self._tables[at].take(cells * size + outcomes, axis=1)

    def _cost(self, at: int, cells: Rows, outcomes: Rows) -> Array:
        """From a group's sources to these outcomes in these cells."""
        group, sources, y = self._sample.groups[at], self._sources[at], self._support[outcomes]
        rows = group.first[cells]
        if callable(self._declared.discrepancy):
            return own_costs(self._rules, self._rules.moved(self._points), sources.rows, y, rows)
        cost = group.apart(sources.cells, cells)
        if self._declared.in_latent_space:
            low, high = (end[outcomes, rows] / self._declared.units for end in self._boxes)
            points = self._rules.mixed(self._points[sources.rows]) / self._declared.units
            return add_gaps(cost, points, low, high, self._rules.correlation)
        metric, nearest = self._metrics[at], np.full(cost.shape, np.inf)
        for member in sources.options()[0]:
            gaps = cdist(metric(self._support[member], sources.cells), metric(y, cells), "sqeuclidean")
            np.minimum(nearest, gaps, out=nearest)
        return cost + nearest

    @property
    def _points(self) -> Array:
        assert self._draws.points is not None
        return self._draws.points

    @cached_property
    def _sources(self) -> list[Side]:
        groups = self._sample.groups
        if self._draws.points is None:
            sets, masses = self._masses
            return self._tabulated(sets, masses * self._cell_sizes[:, None])
        sets = self._rules.sets(self._points)
        if self._declared.discrepancy == "oty":  # the cost depends on a point only through its set
            return [Side.merged(group, sets) for group in groups]
        return [Side(group.cell, sets[group.rows], np.ones(len(group.rows)), group.rows) for group in groups]

    @cached_property
    def _masses(self) -> tuple[Sets, Array]:
        return self._rules.masses()

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        """The latents that explain each outcome, by outcome, row and component."""
        low, high = zip(*(self._rules.unmoved(*box) for box in self._rules.boxes))
        return np.array(low), np.array(high)

    @cached_property
    def _metrics(self) -> list[OutcomeMetric]:
        groups, y = self._sample.groups, self._support - self._support.mean(axis=0)
        parts: list[
            tuple[Array, Any, Array]
        ]  # each outcome's chance in some cells, and how many rows have it
        if self._declared.masses is None:
            samples = self._draws.for_covariance
            chances = np.mean([_uniform(self._rules.sets(u)) for u in samples], axis=0)
            parts = [(chances[group.rows], group.cell, np.ones(len(group.rows))) for group in groups]
        else:
            sets, masses = self._masses
            parts = [
                (part @ _uniform(sets), slice(None), each.sizes) for each, part in self._by_group(masses)
            ]
        scale, metrics = np.ptp(y, axis=0), []
        for group, (chance, cells, rows) in zip(groups, parts):
            means = chance @ y
            within = ((y.T * (rows @ chance)) @ y - (means.T * rows) @ means) / len(group.rows)
            means += self._support.mean(axis=0)
            metrics.append(OutcomeMetric.simulate(group, means, within, scale, (cells, rows)))
        return metrics


def _uniform(sets: Sets) -> Array:
    """Each outcome's chance when one is selected at random from the set."""
    return sets / sets.sum(axis=1, keepdims=True)

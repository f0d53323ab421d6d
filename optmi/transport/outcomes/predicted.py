"""Costs for a model that lists each row's outcomes, as in section 5.3: one source and one sink for each row."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks
from optmi.transport.declaration.draws import COVARIANCE_SAMPLES, Draws
from optmi.transport.declaration.prediction import Prediction
from optmi.transport.declaration.rules import Rules
from optmi.transport.outcomes.metrics import OutcomeMetric, own_costs
from optmi.transport.solving.blocks import Block

STACKED_ROWS = 4_096  # in one call of predict: enough to hide Python's overhead, and few enough for the cache


class Sources(NamedTuple):
    """One group's metric of (2.7), and its points' outcomes in that metric's coordinates."""

    metric: OutcomeMetric
    outcomes: Prediction


class PredictedCosts:
    """The options of a simulated sink are the outcomes that ``predict`` lists for it."""

    def __init__(self, rules: Rules, draws: Draws) -> None:
        assert draws.points is not None
        self._rules, self._draws, self._points, self._sample = rules, draws, draws.points, rules.sample

    def unexplained(self) -> int | None:
        return None

    def observed(self) -> list[Block]:
        # One option more than the points have, so that a job which some draw would stop is refused now.
        self._sample.limit_costs(int(self._at_points.choices.max()) + 1)
        return self._blocks(Prediction.certain(self._sample.y))

    def simulated(self, draws: Sequence[int]) -> Iterator[list[Block]]:
        return map(self._blocks, self._predictions(self._draws.latents, draws))

    def _predictions(self, latents: Callable[[int], Array], numbers: Sequence[int]) -> Iterator[Prediction]:
        for run in chunks(len(numbers), max(STACKED_ROWS // self._sample.n, 1)):
            yield from self._rules.predictions([latents(numbers[at]) for at in run])

    def _blocks(self, prediction: Prediction) -> list[Block]:
        self._sample.limit_costs(int(prediction.choices.max()))
        blocks = []
        for at, group in enumerate(self._sample.groups):
            sinks = prediction.take(group.rows)
            cost = self._cost(at, sinks)
            if len(sinks.y) == len(group.rows):
                cost = cost[None]
            else:
                cost = np.array([cost.take(lines, axis=1) for lines in sinks.options])
            blocks.append(Block.of_rows(group.rows, self._sample.n, cost, sinks.choices))
        return blocks

    def _cost(self, at: int, sinks: Prediction) -> Array:
        """From each source of a group to each outcome of its sinks."""
        group, owners = self._sample.groups[at], sinks.owners
        if callable(self._rules.declared.discrepancy):
            return own_costs(self._rules, self._moved_points, group.rows, sinks.y, group.rows[owners])
        metric, outcomes = self._sources[at]
        cost = cdist(outcomes.y, metric(sinks.y, group.cell[owners]), "sqeuclidean")
        if len(cost) > len(group.rows):
            cost = _least(cost, outcomes)
        cost += group.row_costs.take(owners, axis=1) if len(owners) > len(group.rows) else group.row_costs
        return cost

    @cached_property
    def _moved_points(self) -> Array:
        return self._rules.moved(self._points)

    @cached_property
    def _at_points(self) -> Prediction:
        return self._rules.predictions([self._points])[0]

    @cached_property
    def _sources(self) -> list[Sources]:
        found = []
        for group, metric in zip(self._sample.groups, self._metrics()):
            own = self._at_points.take(group.rows)
            found.append(Sources(metric, Prediction(metric(own.y, group.cell[own.owners]), own.choices)))
        return found

    def _metrics(self) -> list[OutcomeMetric]:
        """From each group's covariance under uniform selection. The observed outcomes play no part."""
        groups = self._sample.groups
        # Products of differences from a row's own outcome keep their digits, however far the data is from zero.
        origin = self._at_points.y[self._at_points.first]
        sums, products = np.zeros(origin.shape), np.zeros((len(groups), origin.shape[1], origin.shape[1]))
        for each in self._predictions(self._draws.covariance_sample, range(COVARIANCE_SAMPLES)):
            for group, product in zip(groups, products):
                own = each.take(group.rows)
                gaps = own.y - origin[group.rows[own.owners]]
                weighted = gaps / own.choices[own.owners, None]
                sums[group.rows] += np.add.reduceat(weighted, own.first)
                product += weighted.T @ gaps
        shifts = sums / COVARIANCE_SAMPLES
        scatters = [
            product / COVARIANCE_SAMPLES - shifts[group.rows].T @ shifts[group.rows]
            for group, product in zip(groups, products)
        ]
        between = (origin - origin[0] + shifts).var(axis=0)  # exactly 0 for a column that never varies
        scale = np.sqrt(between + np.maximum(np.sum(scatters, axis=0).diagonal(), 0) / len(origin))
        means = origin + shifts
        return [
            OutcomeMetric.simulate(group, means[group.rows], scatter / len(group.rows), scale)
            for group, scatter in zip(groups, scatters)
        ]


def _least(cost: Array, outcomes: Prediction) -> Array:
    """From a line of costs for each outcome, the least for each row."""
    least = cost[outcomes.first]
    for rank in range(1, outcomes.choices.max()):
        rows = np.flatnonzero(outcomes.choices > rank)
        least[rows] = np.minimum(least[rows], cost[outcomes.first[rows] + rank])
    return least

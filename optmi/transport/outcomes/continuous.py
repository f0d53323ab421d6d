"""Costs for continuous outcomes: one source and one sink for each row."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from optmi.inputs.checks import Array
from optmi.transport.declaration.draws import Draws
from optmi.transport.declaration.rules import Declaration, Rules
from optmi.transport.outcomes.explaining import ExplainingLatents
from optmi.transport.outcomes.metrics import OutcomeMetric, add_gaps, own_costs
from optmi.transport.solving.blocks import Block, affordable

SLACK = 1e-5  # of the latent's spread: rounding, when a latent is recovered from the outcome that it gave
ROUNDING = 1e-14  # of the largest outcome

Bounds = tuple[Array, Array]


def latent_blocks(
    declared: Declaration, points: Array, boxes: Sequence[Bounds], correlation: Array | None = None
) -> list[Block]:
    """(2.5), where each option of a sink is a box of latents. A box that is one latent gives section 2.2.2."""
    blocks, units = [], declared.units
    for group in declared.sample.groups:
        rows = group.rows
        affordable(len(boxes), len(rows), len(rows))
        cost = np.repeat(group.row_costs[None], len(boxes), axis=0)
        for each, (low, high) in zip(cost, boxes):
            add_gaps(each, points[rows] / units, low[rows] / units, high[rows] / units, correlation)
        blocks.append(Block.of_rows(rows, declared.sample.n, cost))
    return blocks


def check_holds(rules: Rules, base: Array, bounds: Bounds, rows: np.ndarray | None = None) -> None:
    """(2.12) needs every latent to lie among those that explain its own outcomes."""
    remedy = "interval must be monotone in the latent. Otherwise use discrepancy='oty'."
    if rules.declared.latent_bounds:
        remedy = "Make latent_bounds agree with the model."
    fault = "A latent is not among those that explain its own outcome"
    rules.refuse(_outside(rules.mixed(base), bounds), fault, remedy, rows)


def _outside(base: Array, bounds: Bounds) -> Any:
    slack = SLACK * (np.abs(base) + np.ptp(base, axis=0)) + 1e-12
    return (base < bounds[0] - slack) | (base > bounds[1] + slack)


class ContinuousCosts:
    """The options of a simulated sink are the two ends of its interval."""

    def __init__(self, rules: Rules, draws: Draws) -> None:
        assert draws.points is not None
        self._rules, self._draws, self._points = rules, draws, draws.points
        self._declared, self._sample = rules.declared, rules.sample
        self._explaining = ExplainingLatents(rules)

    def unexplained(self) -> int | None:
        if not self._declared.in_latent_space:
            return None
        empty = np.flatnonzero((self._observed_box[0] > self._observed_box[1]).any(axis=1))
        return int(empty[0]) if empty.size else None

    def observed(self) -> list[Block]:
        if not self._declared.in_latent_space:
            return self._blocks([self._sample.y])
        if self._declared.interval is not None:  # the parameter-free bound relies on this, and never looks
            low, high = self._rules.interval(self._rules.moved(self._points))
            for end, other in ((low, high), (high, low)):
                y = np.where(np.isfinite(end), end, np.where(np.isfinite(other), other, 0.0))
                self._check_holds(self._points, y[:, None], self._box(y[:, None]))
        return self._latent_blocks([self._observed_box])

    def simulated(self, draws: Sequence[int]) -> Iterator[list[Block]]:
        for draw in draws:
            base = self._draws.latents(draw)
            low, high = self._ends(base)
            yield self._blocks([low] if np.array_equal(low, high) else [low, high], base)

    def check_convex(self) -> None:
        """Refuse a declaration of convexity that one draw's costs contradict."""
        low, high = self._ends(self._draws.latents(0))
        ends = [self._blocks([end]) for end in (low, high)]
        for share in (0.25, 0.5, 0.75):
            for first, last, inner in zip(*ends, self._blocks([low + share * (high - low)])):
                chord = (1 - share) * first.cost[0] + share * last.cost[0]
                above = inner.cost[0] > chord + SLACK * (chord + chord.mean())
                fault = "convex=True, but the cost is not convex in the outcome"
                remedy = "The relaxation would be too low. Remove convex=True, or use discrepancy='oty'."
                self._rules.refuse(above.T, fault, remedy, inner.sink_rows)

    def _ends(self, base: Array) -> Bounds:
        low, high = self._rules.interval(self._rules.moved(base))
        self._rules.refuse(
            np.isinf(low) | np.isinf(high),
            "interval has an infinite end",
            "Give it finite ends, narrow the ranges if it overflows, or use "
            "discrepancy='otw' with critical='parameter-free'.",
        )
        return low[:, None], high[:, None]

    def _blocks(self, options: Sequence[Array], base: Array | None = None) -> list[Block]:
        """The problem in which each row's outcome is one of ``options``, which the latents ``base`` allow."""
        if self._declared.in_latent_space:
            boxes = [self._box(y) for y in options]
            if base is not None:
                for y, box in zip(options, boxes):
                    self._check_holds(base, y, box)
            return self._latent_blocks(boxes)
        blocks = []
        for at, group in enumerate(self._sample.groups):
            rows = group.rows
            affordable(len(options), len(rows), len(rows))
            if callable(self._declared.discrepancy):
                points = self._moved_points
                cost = np.array([own_costs(self._rules, points, rows, y[rows], rows) for y in options])
            else:
                metric, low, high = self._predicted[at]
                cost = np.repeat(group.row_costs[None], len(options), axis=0)
                for each, y in zip(cost, options):
                    add_gaps(each.T, metric(y[rows], group.cell), low, high)
            blocks.append(Block.of_rows(rows, self._sample.n, cost))
        return blocks

    def _latent_blocks(self, boxes: Sequence[Bounds]) -> list[Block]:
        return latent_blocks(self._declared, self._rules.mixed(self._points), boxes, self._rules.correlation)

    def _check_holds(self, base: Array, y: Array, box: Bounds) -> None:
        """Far out in a wide range an outcome is so large that it rounds its latent away. That is no fault."""
        if _outside(self._rules.mixed(base), box).any():
            rounding = ROUNDING * np.abs(y).max(axis=0)
            lows, highs = zip(box, self._box(y - rounding), self._box(y + rounding))
            check_holds(self._rules, base, (np.min(lows, axis=0), np.max(highs, axis=0)))

    def _box(self, y: Array) -> Bounds:
        rules = self._rules
        low, high = rules.latent_bounds(y) if self._declared.latent_bounds else self._explaining(y[:, 0])
        empty = low > high
        low, high = rules.unmoved(low, high)
        return np.where(empty, np.inf, low), np.where(empty, -np.inf, high)

    @cached_property
    def _observed_box(self) -> Bounds:
        return self._box(self._sample.y)

    @cached_property
    def _moved_points(self) -> Array:
        return self._rules.moved(self._points)

    @cached_property
    def _predicted(self) -> list[tuple[OutcomeMetric, Array, Array]]:
        """For each group, the metric of (2.7) and each source's interval in its coordinates."""
        lows, highs = np.array([self._ends(u) for u in self._draws.for_covariance]).transpose(1, 0, 2, 3)
        middles = (lows + highs) / 2
        means, within = middles.mean(axis=0), middles.var(axis=0) + ((highs - lows) ** 2).mean(axis=0) / 12
        scale = np.sqrt(means.var(axis=0) + within.mean(axis=0))
        ends, found = self._ends(self._points), []
        for group in self._sample.groups:
            rows = group.rows
            metric = OutcomeMetric.simulate(group, means[rows], within[rows].mean(axis=0)[None], scale)
            one, other = (metric(end[rows], group.cell) for end in ends)
            found.append((metric, np.minimum(one, other), np.maximum(one, other)))
        return found

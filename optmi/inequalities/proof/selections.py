"""Exact ends for affine moments, by branch and bound on which of them the critical value selects.

The draws then do not depend on theta, so the critical value depends on the selection alone, and never falls as that
grows. Each node is a solve of the ``node`` formulation.
"""

import contextlib
import heapq
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import NDArray

from optmi.formulations.aids.elastic import PRICE
from optmi.inequalities.projection.confidence_set import ANYWHERE, ConfidenceSet
from optmi.inequalities.projection.critical_model import CriticalModel
from optmi.inequalities.projection.test import InequalityTest
from optmi.inequalities.space.descent import Solve, Unsolved, solve
from optmi.inputs.checks import Array
from optmi.search.test import Side
from optmi.search.trail import Probe

Selection = NDArray[np.bool_]

# In standard errors:
TOLERANCE = 1e-6  # a solver's, with room to spare
MARGINS = 1e-7, 1e-6, 1e-5, 1e-4  # how far inside the set a witness is sought, until the test accepts one
DEARER, DEAREST = 1e3, 1e9  # the price of an excess rises so, while a node that needs none still pays it


def solve_exactly(search: ConfidenceSet, seeds: Array, sides: Sequence[Side], nodes: int) -> None:
    """Put each end's witness and outer bound on a search's trail. ``nodes`` are shared out among the ends."""
    trail, share = search.trail, nodes // max(len(sides), 1)
    if not any(each.accepted for each in trail.judge(seeds[:1])):
        (bound,) = trail.run(_branch, [(ANYWHERE, seeds[0], 1.0, nodes)], "nodes")
        for side in sides if bound == -np.inf else ():
            trail.bound(side, bound)
    if trail.found:
        items = [(side, trail.found[0].point, search.width(side), share) for side in sides]
        for side, bound in zip(sides, trail.run(_branch, items, "nodes")):
            # The witness lies in some node, so a bound that leaves it out is a solver's fault.
            if bound >= trail.gain(side) - TOLERANCE * search.width(side):
                trail.bound(side, bound)


@dataclass(frozen=True, order=True)
class _Node:
    """``loss`` is the objective with its sign changed, so that a heap gives the best node first."""

    loss: float
    number: int
    held_in: Selection = field(compare=False)
    held_out: Selection = field(compare=False)
    solution: Solve = field(compare=False)


def _branch(probe: Probe[InequalityTest], side: Side, start: Array, unit: float, nodes: int) -> float:
    """What the gain toward an end is at most. A side whose sign is 0 seeks any point, and -inf shows there is none."""
    return probe.test.gain(side, start) + unit * _Tree(probe, side, start, unit).search(nodes)


class _Tree:
    """The objective is the gain beyond ``start``, in steps of ``unit``."""

    def __init__(self, probe: Probe[InequalityTest], side: Side, start: Array, unit: float) -> None:
        self._probe, self._test, self._method = probe, probe.test, probe.test.method
        self._start, self._weight = start, probe.test.weights[side.aim] * side.sign / unit
        self._sample, self._base, self._price = self._method.sample, probe.test.targets(start), PRICE
        self._constant = self._sample.at(start).constant
        binding = self._sample.with_t(np.zeros(len(self._constant)), self._constant)
        self._model = CriticalModel(self._method, self._test.space, binding, probe.log)
        self._threshold = np.where(self._constant, np.inf, self._model.guide.threshold)
        self._open: list[_Node] = []
        self._numbers, self._critical_value = itertools.count(), cache(self._critical_value_without)

    def search(self, nodes: int) -> float:
        """Take the best node until the test accepts its solution. Whatever ends the search, the bound holds."""
        bound, nothing = np.inf, np.zeros(len(self._threshold), dtype=bool)
        with contextlib.suppress(Unsolved):
            self._add(nothing, nothing, self._start)
            while self._open:
                node = heapq.heappop(self._open)
                bound = -node.loss
                if next(self._numbers) >= nodes or self._price > DEAREST or self._settles(node):
                    return bound
            return -np.inf
        return bound

    def _settles(self, node: _Node) -> bool:
        """Whether a node's solution is the end. If not, whatever takes the node's place is added."""
        point = node.solution.point
        if node.solution.breaks_rows:
            if self._weight.any() and not self._solve(node.held_in, node.held_out, point, 0.0).breaks_rows:
                self._price *= DEARER
                self._add(node.held_in, node.held_out, point)
            return False
        at = self._sample.at(point)
        slack = at.t - self._threshold
        dropped = (slack > TOLERANCE) & ~node.held_in
        value, undecided = self._critical_value(dropped.tobytes()), dropped & ~node.held_out
        rejected_by = (self._method.score(at, self._probe.log) - value) * self._model.norm(value)
        if rejected_by <= TOLERANCE or not undecided.any():
            self._find_witness(dropped, point)
            return True
        chosen = np.arange(len(slack)) == np.where(undecided, slack, -np.inf).argmax()
        self._add(node.held_in | chosen, node.held_out, point)
        self._add(node.held_in, node.held_out | chosen, point)
        return False

    def _find_witness(self, dropped: Selection, point: Array) -> None:
        """The solution lies on the set's edge, where rounding decides the test."""
        for margin in MARGINS:
            if self._probe.accepts(point):
                return
            point = self._solve(~dropped, dropped, point, 1.0, margin).point
        self._probe.accepts(point)

    def _add(self, held_in: Selection, held_out: Selection, start: Array) -> None:
        found = self._solve(held_in, held_out, start, 1.0)
        heapq.heappush(self._open, _Node(-found.objective, next(self._numbers), held_in, held_out, found))

    def _solve(
        self, held_in: Selection, held_out: Selection, start: Array, pull: float, margin: float = 0.0
    ) -> Solve:
        """With a ``pull`` of 0 it seeks any point of the node. A constant moment must hold."""
        value = self._critical_value(held_out.tobytes())
        params, starts = self._model.statistic_params(value)
        params |= {
            "critical_level": value - margin / self._model.norm(value),
            "keep_below": np.where(held_in, self._threshold - margin, np.inf),
            "drop_above": np.where(held_out, self._threshold, np.where(self._constant, margin, -np.inf)),
            "weight": pull * self._weight,
            "base": self._base,
            "price": self._price,
        }
        test = self._test
        found = solve(test.node, test.space, self._probe.log, params, start, starts, "a node")
        if found is None:  # the user's constraints cannot be met, which is for the search to report
            raise Unsolved(Solve(params, starts, np.nan, start, 0.0))
        return found

    def _critical_value_without(self, dropped: bytes) -> float:
        t = np.where(np.frombuffer(dropped, dtype=bool), self._threshold + 1, 0.0)
        return max(self._method.compare(self._sample.with_t(t, self._constant), self._probe.log)[1], 0.0)

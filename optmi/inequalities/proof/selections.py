"""Exact ends for affine moments, by branch and bound on which of them the critical value selects.

The draws then do not depend on theta, so the critical value depends on the selection alone, and never falls as that
grows. Each node is a solve of the ``node`` formulation.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from optmi.formulations.aids.every_end import PRICE
from optmi.inequalities.ends import ConfidenceSet
from optmi.inequalities.held import HeldTest, Selection
from optmi.inputs.checks import Array
from optmi.resampling.parallel import Workers
from optmi.search.branch_and_bound import branch_and_bound
from optmi.search.ends import Side
from optmi.search.minimise import Archive
from optmi.solvers.choice import Solver
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

# In standard errors:
TOLERANCE = 1e-6  # a solver's, with room to spare
MARGINS = 1e-7, 1e-6, 1e-5, 1e-4  # how far inside the set a witness is sought, until the test accepts one
DEARER, DEAREST = 1e3, 1e9  # the price of an excess rises so, while a node that needs none still pays it
TIGHT = Solver("sqp", ftol=1e-8, feasibility=1e-8)  # what ``auto`` tries first, for a value that is a bound
ANYWHERE = Side(0, 0)  # seeks any point


def solve_exactly(found: Archive[ConfidenceSet], nodes: int, workers: Workers) -> None:
    """Put each end's witness and outer bound in an archive. ``nodes`` are shared out among the ends."""
    test, sides = found.objective, found.goals
    job = partial(_branch, test, Problem("node", test.node, test.method.setting.solvers, TIGHT))

    def run(items: list[tuple[Side, Array, int]]) -> list[float]:
        outcomes = workers.map(job, items, f"{test.label} nodes")
        for _, accepted, log in outcomes:
            found.log.absorb(log)
            for point in accepted:
                found.add(point)
        return [bound for bound, _, _ in outcomes]

    if not found.best and run([(ANYWHERE, test.minima[0], nodes)]) == [np.inf]:
        found.bounds |= dict.fromkeys(sides, np.inf)
    if found.best:
        for side, bound in zip(sides, run([(side, found.best[side], nodes // len(sides)) for side in sides])):
            # The witness lies in some node, so a bound that leaves it out is a solver's fault.
            if bound <= found.value(side) + TOLERANCE * test.scale(side, found):
                found.bounds[side] = bound


class _Node(NamedTuple):
    """A node, and its solution once it has one: the least ``loss``, at a point that may break the rows."""

    held_in: Selection
    held_out: Selection
    point: Array
    loss: float = -np.inf
    breaks_rows: bool = False


class _Unsolved(Exception):
    pass


def _branch(
    test: ConfidenceSet, problem: Problem, item: tuple[Side, Array, int]
) -> tuple[float, list[Array], SolveLog]:
    """What an end's value is at least, and the points accepted on the way. inf shows that the set has none."""
    side, start, nodes = item
    tree, nothing = _Tree(test, problem, side, start), np.zeros(len(test.method.sample.names), dtype=bool)
    (loss,) = branch_and_bound(
        _Node(nothing, nothing, start), tree.split, partial(np.full, 1, np.inf), nodes, 1
    )
    return test.value(side, start) + tree.unit * loss, tree.accepted, tree.log


class _Tree:
    """The loss is the change in an end's value from ``start``, in steps of ``unit``."""

    def __init__(self, test: ConfidenceSet, problem: Problem, side: Side, start: Array) -> None:
        self._test, self._problem, self._method, self._sample = test, problem, test.method, test.method.sample
        self.accepted, self.log, self.unit = (
            list[Array](),
            SolveLog(),
            2 * test.units[side.aim] if side.sign else 1.0,
        )
        self._weight = (np.arange(len(test.targets.names)) == side.aim) * side.sign / self.unit
        self._base, self._price, self._constant = test.targets(start), PRICE, self._sample.at(start).constant
        binding = self._sample.with_t(np.zeros(len(self._constant)), self._constant)
        self._held = HeldTest(self._method, test.space, binding, self.log)
        self._threshold = np.where(self._constant, np.inf, self._held.guide.threshold)
        self._critical_value = cache(self._critical_value_without)

    def split(self, nodes: list[_Node]) -> tuple[list[Any], Array]:
        """What takes a node's place. One that holds the end, or that cannot be solved, stays as a leaf."""
        (node,) = nodes
        try:
            parts = self._parts(node) if self._price <= DEAREST else None
        except _Unsolved:
            parts = None
        return (
            ([None], np.array(node.loss))
            if parts is None
            else (parts, np.array([each.loss for each in parts]))
        )

    def _parts(self, node: _Node) -> list[_Node] | None:
        if node.loss == -np.inf:
            return [self._solve(node)]
        if node.breaks_rows:
            if not self._weight.any() or self._solve(node, pull=0.0).breaks_rows:
                return []
            self._price *= DEARER
            return [self._solve(node)]
        at = self._sample.at(node.point)
        slack = at.t - self._threshold
        dropped = (slack > TOLERANCE) & ~node.held_in
        value, undecided = self._critical_value(dropped.tobytes()), dropped & ~node.held_out
        rejected_by = (self._method.score(at, self.log) - value) * self._held.norm(value)
        if rejected_by <= TOLERANCE or not undecided.any():
            self._find_witness(_Node(~dropped, dropped, node.point))
            return None
        chosen = np.arange(len(slack)) == np.where(undecided, slack, -np.inf).argmax()
        halves = node._replace(held_in=node.held_in | chosen), node._replace(held_out=node.held_out | chosen)
        return list(map(self._solve, halves))

    def _find_witness(self, node: _Node) -> None:
        """The solution lies on the set's edge, where rounding decides the test."""
        for margin in (0.0, *MARGINS):
            node = self._solve(node, margin=margin) if margin else node
            if self._test.allows(node.point, self.log):
                return self.accepted.append(node.point)

    def _solve(self, node: _Node, pull: float = 1.0, margin: float = 0.0) -> _Node:
        """With a ``pull`` of 0 it seeks any point of the node. A constant moment must hold."""
        value, space = self._critical_value(node.held_out.tobytes()), self._test.space
        params, start = self._held.params(value)
        params |= {
            "critical_level": value - margin / self._held.norm(value),
            "keep_below": np.where(node.held_in, self._threshold - margin, np.inf),
            "drop_above": np.where(node.held_out, self._threshold, np.where(self._constant, margin, -np.inf)),
            "weight": pull * self._weight,
            "base": self._base,
            "price": self._price,
        }
        found = self._problem.attempt(
            self.log, params, start | space.start(node.point), ("optimal",), "a node", np.inf, 2
        )
        if found is None:
            raise _Unsolved
        point, excess = space.point_of(found.arrays), found.arrays["excess"][0]
        return node._replace(point=point, loss=-found.objective, breaks_rows=bool(excess > TOLERANCE))

    def _critical_value_without(self, dropped: bytes) -> float:
        t = np.where(np.frombuffer(dropped, dtype=bool), self._threshold + 1, 0.0)
        return max(self._method.compare(self._sample.with_t(t, self._constant), self.log)[1], 0.0)

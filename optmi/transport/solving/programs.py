"""The two formulations with the user's solver: from arrays to Params, and from solutions to values."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.formulations import transport, worst_case
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_ARCS
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special
from optmi.transport.solving import columns
from optmi.transport.solving.algorithms import ALGORITHMS, Plan, dearest_plan, fastest
from optmi.transport.solving.blocks import RANGE, Block

COLUMNS = "column-generation"
_EMPTY = 1e-6  # of a row: a solver's tolerance leaves this much on an arc that it does not use
_KEPT = 64  # compiled problems; merging gives each draw a shape of its own

Shapes = tuple[tuple[int, int], ...]


class Programs:
    """Solves blocks, and hands out their formulations."""

    def __init__(self, solver: Any, exact: bool) -> None:
        self._choice = SolverChoice(solver, catalogue.TRANSPORT)
        self._problems: dict[tuple[Any, ...], Problem] = {}
        self.exact = exact
        if exact and self._choice["worst-case"] == COLUMNS:
            raise InputError(f"{COLUMNS!r} solves the relaxation, not critical='exact'. Use solver='highs'.")

    @property
    def brackets(self) -> bool:
        """Whether bounds may stand in for a worst-case solve. A back end that is named gets every one."""
        return isinstance(self._choice["worst-case"], str)

    def can_build(self, block: Block) -> bool:
        """Whether a block is small enough for a Pyomo model."""
        return block.cost[0].size <= MAX_ARCS

    def transport(self, block: Block, cost: Array, log: SolveLog, where: str) -> Plan:
        """(2.4) with the block's masses and this cost matrix."""
        chosen, first = self._choice["transport"], fastest(block.supply, block.demand)
        if isinstance(chosen, str):
            name = first if chosen == "auto" else chosen
            try:
                plan = ALGORITHMS[name](block.supply, block.demand, cost)
            except ArithmeticError:
                pass  # it fails again below, where the failure is recorded and retried
            else:
                log.record("transport", name)
                return plan
        params, weight, _ = _scaled(replace(block, cost=cost[None]))
        params["cost"] = params["cost"][0]
        found = self._kept("transport", cost.shape, first).solve(log, params, where=where)
        mass = found.arrays["plan"].reshape(cost.shape) * weight
        sources, sinks = np.nonzero(mass > (block.grain * _EMPTY))
        return Plan.along(cost, sources, sinks, mass[sources, sinks])

    def worst_case(self, block: Block, log: SolveLog, where: str) -> float:
        """The relaxation or the MILP, solved to the end through its formulation."""
        params, weight, unit = _scaled(block)
        problem = self._kept("worst-case", block.cost.shape, None if self.exact else COLUMNS)
        found = problem.solve(log, params | {"offered": block.offered}, where=where)
        return max(found.objective, 0.0) * weight * unit

    def formulation(
        self, name: str, blocks: Sequence[Block], labels: Sequence[Any], about: str
    ) -> Formulation:
        """The user's copy, over every group. Sources and sinks are named after the rows behind them."""
        given, blocks = blocks, [_capped(block)[0] for block in blocks]
        if any(block is not original for block, original in zip(blocks, given)):
            about += (
                " Costs too large for any optimal plan to pay are capped, so that solvers resolve the rest."
            )
        shapes = tuple((len(block.supply), len(block.demand)) for block in blocks)
        sources = _names([block.source_rows for block in blocks], labels)
        sinks = _names([block.sink_rows for block in blocks], labels)
        options = max(len(block.cost) for block in blocks)
        padded = [b.cost[np.where(np.arange(options) < len(b.cost), np.arange(options), 0)] for b in blocks]
        params = {
            "supply": np.concatenate([block.supply for block in blocks]),
            "demand": np.concatenate([block.demand for block in blocks]),
            "cost": np.hstack([cost.reshape(options, -1) for cost in padded]),
        }
        if name == "worst-case":
            params["offered"] = np.arange(options)[:, None] < np.concatenate([b.choices for b in blocks])
        problem = self._problem(name, list(zip(sources, sinks)), shapes, options, None)
        return problem.formulation(params, description=about)

    def _kept(self, name: str, shape: tuple[int, ...], auto: str | None) -> Problem:
        key = name, shape, auto
        if key not in self._problems:
            if len(self._problems) >= _KEPT:
                self._problems.clear()
            sources, sinks = shape[-2:]
            groups = [(range(sources), range(sinks))]
            self._problems[key] = self._problem(name, groups, ((sources, sinks),), shape[0], auto)
        return self._problems[key]

    def _problem(self, name: str, groups: Any, shapes: Shapes, options: int, auto: str | None) -> Problem:
        arcs = sum(sources * sinks for sources, sinks in shapes)
        if arcs > MAX_ARCS:
            raise InputError(
                f"The Pyomo model of {name!r} would have {arcs:,} arcs, past the limit of {MAX_ARCS:,}. "
                "Use fewer distinct rows in each group, or solver='auto', which builds no such model."
            )
        if name == "transport":
            specials = [Special(each, partial(_by_algorithm, each, shapes)) for each in ALGORITHMS]
            return Problem(name, partial(transport.build, groups), self._choice, auto, specials)
        specials = [] if self.exact else [Special(COLUMNS, partial(_by_columns, shapes))]
        build = partial(worst_case.build, groups, options, self.exact)
        return Problem(name, build, self._choice, auto, specials)


def _capped(block: Block) -> tuple[Block, float]:
    """The block as a general solver can take it, and the mean cost of a plan."""
    value = dearest_plan(block).value
    return block.capped(value), value / block.demand.sum()


def _scaled(block: Block) -> tuple[dict[str, Array], float, float]:
    """Params with masses and costs near 1, as solvers' tolerances expect, and the two units."""
    try:
        block, mean = _capped(block)
    except ArithmeticError:  # this solve is then the retry of that algorithm
        mean = float(np.median(block.cost))
    weight, unit = float(block.demand.mean()), float(max(mean, block.cost.max() / RANGE)) or 1.0
    params = {"supply": block.supply / weight, "demand": block.demand / weight, "cost": block.cost / unit}
    return params, weight, unit


def _names(groups: Sequence[Any], labels: Sequence[Any]) -> list[list[str]]:
    """The rows' labels as text, with a count after any that repeats."""
    counts: dict[str, int] = {}

    def fresh(label: str) -> str:
        name = label
        while name in counts:
            counts[label] += 1
            name = f"{label}#{counts[label]}"
        counts[name] = 1
        return name

    return [[fresh(str(labels[row])) for row in rows] for rows in groups]


def _blocks(shapes: Shapes, params: Mapping[str, Any]) -> list[Block]:
    """The Params of either formulation as one block for each group."""
    sources, sinks = np.cumsum(shapes, axis=0).T
    arcs = np.cumsum([rows * width for rows, width in shapes])
    cost = np.reshape(params["cost"], (-1, arcs[-1]))
    offered = np.reshape(params.get("offered", np.ones(sinks[-1])), (-1, sinks[-1]))
    parts = zip(
        shapes,
        np.split(np.ravel(params["supply"]), sources[:-1]),
        np.split(np.ravel(params["demand"]), sinks[:-1]),
        np.split(cost, arcs[:-1], axis=1),
        np.split(offered, sinks[:-1], axis=1),
    )
    blocks = []
    for shape, supply, demand, costs, options in parts:
        choices = np.maximum((options > 0).sum(axis=0), 1)
        block = Block(
            supply, demand, costs.reshape(-1, *shape), choices, np.arange(shape[0]), np.arange(shape[1])
        )
        balanced = min(*supply, *demand) >= 0 and np.isclose(supply.sum(), demand.sum(), rtol=1e-9, atol=0)
        if not balanced or (block.offered != options).any() or (costs < 0).any():
            raise ArithmeticError(
                "it needs balanced masses, costs of at least 0, and the first options offered"
            )
        blocks.append(block)
    return blocks


def _by_algorithm(name: str, shapes: Shapes, params: Mapping[str, Any]) -> Solution:
    value, parts = 0.0, []
    for block in _blocks(shapes, params):
        plan = ALGORITHMS[name](block.supply, block.demand, block.cost[0])
        dense = np.zeros(block.cost.shape[1:])
        dense[plan.sources, plan.sinks] = plan.mass
        value += plan.value
        parts.append(dense.ravel())
    return Solution("optimal", value, {"plan": np.concatenate(parts)})


def _by_columns(shapes: Shapes, params: Mapping[str, Any]) -> Solution:
    last = [deque(columns.rounds(block), maxlen=1)[0] for block in _blocks(shapes, params)]
    _, uppers, a, b, select = zip(*last)
    arrays = {"a": np.hstack(a), "b": np.hstack(b), "select": np.hstack(select).ravel()}
    return Solution("optimal", sum(uppers), arrays)

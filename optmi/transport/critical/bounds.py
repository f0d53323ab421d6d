"""Ever closer bounds on one simulated critical statistic, cheapest first."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from optmi.inputs.checks import Array
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import SolveFailed
from optmi.transport.solving import columns
from optmi.transport.solving.algorithms import Plan, dearest_plan
from optmi.transport.solving.blocks import Block
from optmi.transport.solving.programs import COLUMNS, Programs

ALTERNATIONS = 6  # of plan and selection; each is one transport problem, far cheaper than the LP
# The first selection's weight on the best reply, and the first step from there. They affect only the speed.
REPLY, STEP = 0.7, 0.35
UNSOLVED = "upper bound"  # stands for the solver, in the log of a draw that none could solve

Bounds = tuple[float, float]
Depth = Literal["below", "bracket", "solve"]
"""Only "solve" ends in equal bounds, and the others solve no LP. "below" starts with the cheapest lower bounds."""


def of_draw(
    blocks: Sequence[Block], programs: Programs, depth: Depth, log: SolveLog, where: str
) -> Iterator[Bounds]:
    """Bounds on the sum over groups."""
    streams = {at: _of_block(block, programs, depth, log, where) for at, block in enumerate(blocks)}
    known = [(0.0, np.inf)] * len(blocks)
    while streams:
        for at in list(streams):
            found = next(streams[at], None)
            if found is not None:
                known[at] = max(known[at][0], found[0]), min(known[at][1], found[1])
            if found is None or known[at][0] >= known[at][1]:
                del streams[at]
        yield sum(min(each) for each in known), sum(upper for _, upper in known)


def _of_block(block: Block, programs: Programs, depth: Depth, log: SolveLog, where: str) -> Iterator[Bounds]:
    """Any plan bounds the worst case from above. Any selection, and any point of the dual, bound it from below."""
    if not programs.brackets:
        if depth == "solve":
            yield _solved(block, programs, log, where)
        return
    even = block.offered / block.choices
    if depth == "below":
        cost = columns.mixed(block.cost, even) if not programs.exact else block.cost[0]
        a = cost.min(axis=1, keepdims=True)
        b = np.max([(option - a).min(axis=0) for option in block.cost], axis=0)
        yield float(block.supply @ a[:, 0] + block.demand @ b), np.inf
        if len(block.cost) > 1:
            yield programs.transport(block, cost, log, where).value, np.inf
    plans = [programs.transport(block, block.cost.max(axis=0), log, where)]
    if len(block.cost) == 1:
        yield plans[0].value, plans[0].value
        return
    paid = _paid(block, plans[0])
    yield 0.0, float(paid.max(axis=0).sum())
    select = _best_reply(paid)
    if not programs.exact:  # a mixed selection is stronger, but only the relaxation allows one
        select = REPLY * select + (1 - REPLY) * even
    for number in range(ALTERNATIONS):
        plans.append(programs.transport(block, columns.mixed(block.cost, select), log, where))
        paid = _paid(block, plans[-1])
        yield plans[-1].value, float(paid.max(axis=0).sum())
        select = _best_reply(paid) if programs.exact else _ascent(select, paid, STEP / np.sqrt(1 + number))
    if depth != "solve":
        return
    try:
        log.record("worst-case", COLUMNS)
        for found in columns.rounds(block, plans):
            closed = found.upper - found.lower <= columns.GAP * found.upper
            lower = found.upper if closed else found.lower
            # The relaxation is no lower bound on the MILP.
            yield 0.0 if programs.exact else lower, found.upper
    except ArithmeticError:
        if not programs.can_build(block):
            yield _unsolved(block, log)
            return
    yield _solved(block, programs, log, where)  # this records a failure, and retries it


def caution(log: SolveLog) -> tuple[str, ...]:
    """A note on the draws in a log that no solver finished."""
    table = log.table
    count = int(table["solves"][table["solver"] == UNSOLVED].sum())
    note = (
        f"No solver finished {count:,} of the draws' problems. Each takes an upper bound, which keeps the level, "
        "and can only raise a p-value or lengthen an interval."
    )
    return (note,) if count else ()


def _solved(block: Block, programs: Programs, log: SolveLog, where: str) -> Bounds:
    try:
        value = programs.worst_case(block, log, where)
    except SolveFailed:
        return _unsolved(block, log)
    return value, value


def _unsolved(block: Block, log: SolveLog) -> Bounds:
    """The draw keeps the least upper bound that is known."""
    log.record("worst-case", UNSOLVED)
    value = float(_paid(block, dearest_plan(block)).max(axis=0).sum())
    return value, value


def _paid(block: Block, plan: Plan) -> Array:
    """What each sink would pay under a plan, for each of its options."""
    along = block.cost[:, plan.sources, plan.sinks] * plan.mass
    return np.array([np.bincount(plan.sinks, each, len(block.demand)) for each in along])


def _ascent(select: Array, paid: Array, step: float) -> Array:
    """One step of mirror ascent: each sink moves its weight toward the options that it would pay more for."""
    gains = paid - (paid * select).sum(axis=0)
    moved = select * np.exp(np.clip(step * gains / (np.abs(gains).mean() or 1.0), -2, 2))
    return moved / moved.sum(axis=0)


def _best_reply(paid: Array) -> Array:
    return (np.arange(len(paid))[:, None] == paid.argmax(axis=0)).astype(float)

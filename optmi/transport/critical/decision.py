"""The Monte Carlo test at one theta, solving only as much of each draw as the question needs.

Every draw has a lower and an upper bound. They are tightened until they answer the question, so each answer is
the one that solving every draw to the end would give.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.named import Named
from optmi.resampling.draws import chunks
from optmi.resampling.parallel import Workers
from optmi.results.tests import Reference
from optmi.solvers.log import SolveLog
from optmi.transport.critical import bounds
from optmi.transport.declaration.draws import Draws
from optmi.transport.declaration.rules import Declaration, Rules, Sets
from optmi.transport.outcomes.continuous import ContinuousCosts, latent_blocks
from optmi.transport.outcomes.finite import FiniteCosts, Side
from optmi.transport.outcomes.predicted import PredictedCosts
from optmi.transport.solving.blocks import RANGE, Block, Costs
from optmi.transport.solving.programs import Programs

TIE = 1e-6  # a draw this close below the statistic, relative to it, is a tie: solvers round
_TASK_COSTS = 400_000  # entries of cost matrices in one task for a worker
# Draws in one wave, so that workers have something to share: a first glance, a full solve, and for the critical value.
_GLANCED, _SOLVED, _RANKED = 8, 4, 16
_GLANCE_COST = 4  # transport problems, where a parameter-free value is one


@dataclass(frozen=True, eq=False)
class Procedure:
    """All that a test needs but theta and alpha. ``outcomes`` marks each row's place in a finite support."""

    declared: Declaration
    outcomes: Sets | None
    draws: Draws
    programs: Programs
    critical: str

    def costs(self, theta: Named[float]) -> Costs:
        rules = Rules(self.declared, theta)
        if self.declared.predict is not None:
            return PredictedCosts(rules, self.draws)
        if self.outcomes is None:
            return ContinuousCosts(rules, self.draws)
        return FiniteCosts(rules, self.draws, self._observed)

    @cached_property
    def _observed(self) -> list[Side]:
        assert self.outcomes is not None
        return [Side.merged(group, self.outcomes) for group in self.declared.sample.groups]

    @cached_property
    def usual_cost(self) -> float:
        """The size of an ordinary cost. Only OTE keeps the latents' own units."""
        if self.declared.discrepancy != "ote" or self.draws.points is None:
            return 1.0
        return float(np.ptp(self.draws.points, axis=0).min() ** 2)

    def free_blocks(self, draw: int) -> list[Block]:
        """The problem of section 2.2.2."""
        assert self.draws.points is not None
        points, latents = map(self.declared.uncorrelated, (self.draws.points, self.draws.latents(draw)))
        return latent_blocks(self.declared, points, [(latents, latents)])

    def parameter_free(self, workers: Workers, log: SolveLog) -> Array:
        """Each draw's parameter-free statistic, which bounds it from above at every theta."""
        runs = chunks(self.draws.count, min(max(4 * _TASK_COSTS // self.declared.sample.pairs, 1), 128))
        done = workers.map(self._parameter_free, runs, "parameter-free draws")
        for _, part in done:
            log.absorb(part)
        return np.concatenate([values for values, _ in done])

    def value(self, blocks: Sequence[Block], log: SolveLog, where: str) -> float:
        """The transport cost, summed over groups."""
        return sum(self.programs.transport(block, block.cost[0], log, where).value for block in blocks)

    def _parameter_free(self, draws: range) -> tuple[list[float], SolveLog]:
        log = SolveLog()
        return [self.value(self.free_blocks(draw), log, f"draw {draw}") for draw in draws], log


def needed(draws: int, alpha: float) -> int:
    """How many draws must reach the statistic for ``(1 + count) / (draws + 1)`` to exceed alpha."""
    count = math.floor(alpha * (draws + 1) + 1e-9)
    if count < 1:
        raise InputError(
            f"{draws} draws are too few for alpha={alpha:g}: the test could never reject. "
            f"Use draws={math.ceil(1 / alpha - 1e-9) - 1} or more."
        )
    return min(count, draws)


class Comparison:
    """The statistic at one theta, and what is known so far of each draw.

    Args:
        ceiling: The parameter-free values, where they bound the draws.
        workers: None inside a worker, where draws run one after another.
        log: Where solves are recorded. A new one by default.
    """

    def __init__(
        self,
        procedure: Procedure,
        theta: Named[float],
        ceiling: Array | None,
        workers: Workers | None,
        log: SolveLog | None = None,
    ) -> None:
        self._procedure, self._workers = procedure, workers and workers.within(theta)
        self.log = SolveLog() if log is None else log
        self._costs, count = procedure.costs(theta), procedure.draws.count
        self.unexplained = self._costs.unexplained()
        self.statistic = self._threshold = np.inf
        self._size = procedure.declared.sample.pairs
        if self.unexplained is None:
            blocks = self._costs.observed()
            self.statistic = procedure.value(blocks, self.log, "the statistic")
            rounding = sum(_rounding(block, self.statistic, procedure.usual_cost) for block in blocks)
            self._threshold = self.statistic * (1 - TIE) - rounding
            self._size = sum(block.cost.size for block in blocks)
        self.lower, self.upper, self.capped = np.zeros(count), np.full(count, np.inf), False
        if ceiling is not None:
            self.cap(ceiling)
        self._glanced = np.zeros(count, dtype=bool)
        self._to_check = procedure.critical == "relaxation" and procedure.declared.discrepancy != "oty"

    def copy(self) -> "Comparison":
        """The same knowledge, to build on without changing a result that was handed out."""
        other = copy.copy(self)
        other.lower, other.upper, other._glanced = self.lower.copy(), self.upper.copy(), self._glanced.copy()
        other.log = self.log + SolveLog()
        return other

    def cap(self, ceiling: Array) -> None:
        """Bound the draws by their parameter-free values."""
        self.upper, self.capped = np.clip(ceiling, self.lower, self.upper), True
        if self._procedure.critical == "parameter-free":
            self.lower = self.upper.copy()

    def plainly_accepts(self, need: int) -> bool:
        """Whether the first draws accept, at less cost than the parameter-free values of all of them.

        It gives up as soon as too few of them reach the statistic for that. False is no rejection.
        """
        count, threshold = len(self.lower), self._threshold
        if self._procedure.critical == "parameter-free" or self.unexplained is not None:
            return False
        self._check_convex()
        seen, wave = 0, _GLANCED
        while _GLANCE_COST * (seen + wave) <= count:
            draws = np.arange(seen, seen + wave)
            self._tighten(draws[~self._glanced[draws]], "below", threshold, threshold)
            seen += wave
            reached = int((self.lower[:seen] >= threshold).sum())
            if not 0 < reached < need:
                return reached > 0
            wave = max(math.ceil((need - reached) * seen / reached), _SOLVED)
        return False

    def rejects(self, need: int) -> bool:
        """Whether fewer than ``need`` draws reach the statistic."""
        if self.unexplained is not None:
            return True
        self._check_convex()
        threshold, growth = self._threshold, 1
        while True:
            to_accept = need - int((self.lower >= threshold).sum())
            to_reject = int((self.upper >= threshold).sum()) - need + 1
            if min(to_accept, to_reject) <= 0:
                return to_accept > 0
            undecided = self._undecided(threshold)
            fresh = undecided[~self._glanced[undecided]]
            if fresh.size:  # cheap bounds come first, in ever larger waves from the highest ceiling down
                order = np.argsort(-self.upper[fresh], kind="stable")
                wave = fresh[order][: max(to_accept, _GLANCED) * growth]
                growth *= 2
            else:
                # Take the draws most likely to fall on the side that is nearer to settling the decision.
                rise = (self.upper[undecided] - threshold) / (threshold - self.lower[undecided])
                order = np.argsort(-rise if to_accept <= to_reject else rise, kind="stable")
                wave = undecided[order][: max(min(to_accept, to_reject), _SOLVED)]
            self._tighten(wave, "bracket" if fresh.size else "solve", threshold, threshold)

    def reference(self, need: int) -> Reference:
        """The p-value, and the critical value: the draw that is ``need`` from the top."""
        self._check_convex()
        threshold = self._threshold
        self._tighten(self._undecided(threshold), "solve", threshold, threshold)
        self._tighten(np.flatnonzero(np.isinf(self.upper)), "solve", np.inf, np.inf)
        top = np.argsort(-self.upper, kind="stable")[: 2 * need]
        self._tighten(top[~self._glanced[top] & (self.lower[top] < self.upper[top])], "bracket", 0.0, np.inf)
        while (low := np.sort(self.lower)[-need]) < (high := np.sort(self.upper)[-need]):
            # Some draw straddles `high`, or as many lower bounds as upper bounds would reach it.
            unknown = self._undecided(high)
            self._tighten(
                unknown[np.argsort(self.lower[unknown], kind="stable")][:_RANKED], "solve", low, high
            )
        reached = self.upper >= threshold
        values = np.where(reached, np.maximum(self.upper, self.statistic), self.upper)
        pvalue = (1 + reached.sum()) / (len(values) + 1)
        return Reference(float(np.sort(values)[-need]), float(pvalue), values)

    def solve_all(self) -> Array:
        """Every draw, solved to the end."""
        self._check_convex()
        self._tighten(np.flatnonzero(self.lower < self.upper), "solve", -np.inf, np.inf)
        return self.upper.copy()

    def rough(self, draws: Rows) -> Array:
        """The cheapest upper bounds of some draws. They steer a search, and decide nothing."""
        self._tighten(draws[np.isinf(self.upper[draws])], "solve", np.inf, np.inf)
        return self.upper[draws]

    def _undecided(self, level: float) -> Rows:
        """The draws whose bounds do not yet say whether they reach a level."""
        return np.flatnonzero((self.lower < level) & (self.upper >= level))

    def _check_convex(self) -> None:
        """Test a declaration of convexity, once, before the relaxation relies on it."""
        if self._to_check and isinstance(self._costs, ContinuousCosts):
            self._costs.check_convex()
        self._to_check = False

    def _tighten(self, draws: Rows, depth: bounds.Depth, low: float, high: float) -> None:
        """Work on each draw until it is below ``low``, reaches ``high``, or has had all the effort asked for."""
        step = min(max(_TASK_COSTS // (self._size * (4 if depth == "solve" and low < np.inf else 1)), 1), 64)
        runs = [draws[at : at + step] for at in range(0, len(draws), step)]
        job = partial(_bracket, self._costs, self._procedure.programs, depth, low, high)
        workers = self._workers and self._workers.within(depth, low, high)
        done = workers.map(job, runs, "draws") if workers else map(job, runs)
        for run, (found, log) in zip(runs, done):
            self.log.absorb(log)
            # What was settled stays settled, whatever rounding does to a later bound.
            self.upper[run] = np.clip(found[:, 1], self.lower[run], self.upper[run])
            self.lower[run] = np.clip(found[:, 0], self.lower[run], self.upper[run])
        self._glanced[draws] = True


def _rounding(block: Block, statistic: float, usual: float) -> float:
    """What a solver may lose besides ``TIE``: the last digits of the costs, and masses below its tolerances."""
    dearest = block.cost[0].max(axis=1)
    faint = block.supply < 1e-7 * block.demand.mean()
    largest = min(dearest.max(), max(RANGE * statistic, usual)) if block.grain else dearest.max()  # as capped
    return float(1e-13 * largest * block.supply.sum() + 2 * dearest[faint] @ block.supply[faint])


def _bracket(
    costs: Costs, programs: Programs, depth: bounds.Depth, low: float, high: float, draws: Rows
) -> tuple[Array, SolveLog]:
    log, found = SolveLog(), np.empty((len(draws), 2))
    for at, blocks in enumerate(costs.simulated(draws.tolist())):
        for lower, upper in bounds.of_draw(blocks, programs, depth, log, f"draw {draws[at]}"):
            found[at] = lower, upper
            if upper < low or lower >= high:
                break
    return found, log

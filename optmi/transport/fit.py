"""The questions that a fitted incomplete model answers."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optmi import progress
from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.resampling.parallel import Workers
from optmi.results.projection import End, Projection, effort_note
from optmi.results.summary import Result, Summary, assignment, percent
from optmi.results.tests import Reference, TestResult
from optmi.search import sampling
from optmi.search.ends import Aims, Side, Union
from optmi.search.frame import Frame
from optmi.search.minimise import Archive, Effort, minimise, refine
from optmi.solvers import catalogue
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.transport.critical import bounds
from optmi.transport.critical.decision import Comparison, Procedure, needed
from optmi.transport.ends import ConfidenceSet, fitted_frame
from optmi.transport.inversion import Inversion
from optmi.transport.plan import TransportPlan, matches
from optmi.transport.solving.blocks import Block, Costs

_REMEMBERED = 8  # values of theta whose bounds are kept for a second question
_GRID = {1: 33, 2: 11}  # points on each axis, by the number of free parameters
_HALVINGS = 10  # of a step of that grid, at each edge of a line
_CRITICAL = {
    "relaxation": "the convex relaxation of the worst selection of outcomes",
    "parameter-free": "the parameter-free bound on the worst selection of outcomes",
    "exact": "the worst selection of outcomes",
}


class IncompleteFit(Result):
    """An incomplete model with its points and draws fixed. Make one with ``IncompleteModel.fit``.

    ``test`` tests one theta, ``project`` gives intervals, and ``plan`` shows which rows fit worst. The methods cite
    the numbers of Li and Henry (2026).
    """

    def __init__(
        self,
        procedure: Procedure,
        box: Box,
        workers: Workers,
        notes: tuple[str, ...],
        check_functions: Callable[[], None],
        effort: int,
    ) -> None:
        self._procedure, self._box, self._workers, self._notes = procedure, box, workers, notes
        self._sample, self._check_functions, self._effort = procedure.declared.sample, check_functions, effort
        self._compared: dict[tuple[float, ...], Comparison] = {}
        self._projected: dict[tuple[Any, ...], Projection] = {}

    @property
    def critical(self) -> str:
        """The critical value in use: "relaxation", "parameter-free" or "exact"."""
        return self._procedure.critical

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on how the results come about, and anything to be careful of."""
        draws = f"Each of {self._procedure.draws.count:,} draws takes {_CRITICAL[self.critical]}."
        return draws, *self._notes, *self._dropped

    @property
    def counts(self) -> Named[int]:
        """The rows that were left out, by the reason."""
        return Named({"rows dropped": self._sample.dropped}, "count")

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return tuple(catalogue.TRANSPORT)

    def test(self, theta: Any = None, *, alpha: float = 0.05) -> TestResult:
        """Test that the model at ``theta`` could have generated the data.

        The statistic is the least cost (2.4) of matching predictions with observations. Each draw gives that cost
        for a sample simulated at theta, under the worst selection of its outcomes (2.11). By Theorem 1 the level
        holds at every sample size.

        The p-value is ``(1 + draws that reach the statistic) / (draws + 1)``, and the test rejects when it is at
        most ``alpha``. The decision is found first. ``pvalue`` and ``critical_value`` take more solves, which are
        made when one is read.

        Args:
            theta: A mapping by name, or a sequence in order.
            alpha: The level.

        Returns:
            The test, with ``reject``, ``statistic``, ``critical_value`` and ``pvalue``.

        Raises:
            InputError: If theta is outside its ranges, or a function of the model fails a check there, or the
                draws are too few for ``alpha``.
            SolverError: If no solver finds the statistic.

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> w, u = np.random.default_rng(0).normal(size=(2, 30))
            >>> data = {"y": w + u, "lo": np.floor(w), "hi": np.floor(w) + 1}  # w is rounded down
            >>> fit = optmi.models.interval_regressor(data).fit(draws=39, seed=1)
            >>> fit.test({"slope": 1}).reject
            False
            >>> result = fit.test({"slope": -1})
            >>> result.reject, result.pvalue
            (True, 0.025)
        """
        alpha, named = checks.level(alpha), self._theta(theta)
        need = needed(self._procedure.draws.count, alpha)
        with self._clock("test"):
            comparison = self._compare(named)
            plain = self._procedure.declared.in_latent_space and comparison.plainly_accepts(need)
            reject = not plain and self._capped(comparison).rejects(need)

        def reference() -> Reference:
            with self._clock("critical value"):
                return self._capped(comparison).reference(need)

        notes = self.notes + bounds.caution(comparison.log)
        if comparison.unexplained is not None:
            row = self._sample.labels[comparison.unexplained]
            notes += (f"No latent explains row {row!r} at this theta.",)
        return TestResult(
            named, self._procedure.declared.method, alpha, comparison.statistic, reject,
            reference, notes, self.counts, comparison.log,
        )  # fmt: skip

    def project(
        self, *, alpha: float = 0.05, targets: Any = None, start: Any = None, grid: int | None = None,
        rays: int = 16, rounds: int = 2,
    ) -> Projection:  # fmt: skip
        """The least and greatest value of each target over the thetas that the test accepts.

        Independent searches go toward each end from near the minima of the statistic. One or two free parameters are
        also scanned on a grid. Every end is a theta that the test accepts.

        Args:
            alpha: The level.
            targets: Parameter names, or a mapping from a label to a function of theta. By default all parameters.
            start: A theta to try first, such as an estimate.
            grid: Points on each axis of the scan. By default 33 for one parameter and 11 for two.
            rays: Sets how many random points are tested past each end: half as many at a time for finitely many
                outcomes, and otherwise a quarter.
            rounds: The most rounds of searches that an end gets while they disagree.

        Returns:
            Each target's interval, which is a projection of the confidence region (2.2), and the theta behind each end.

        Raises:
            InputError: If a target is unknown or not finite, a function of the model fails a check, or the draws
                are too few for ``alpha``.
            SolverError: If no solver finds a statistic.

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> w, u = np.random.default_rng(0).normal(size=(2, 30))
            >>> data = {"y": w + u, "lo": np.floor(w), "hi": np.floor(w) + 1}  # w is rounded down
            >>> fit = optmi.models.interval_regressor(data).fit(draws=39, seed=1)
            >>> lower, upper = fit.project().conf_int().loc["slope"]
            >>> round(lower, 1), round(upper, 1)
            (0.0, 2.7)
        """
        alpha, box = checks.level(alpha), self._box
        aims = Aims(box, targets)
        grid = None if grid is None else checks.integer("grid", grid, 3, 1000)
        effort = grid, checks.integer("rays", rays, 1, 100_000), checks.integer("rounds", rounds, 1, 1000)
        seeds = np.empty((0, len(box.free)))
        if start is not None or not box.free:
            seeds = box.point(start, "start")[None]
        key = alpha, effort, seeds.tobytes(), aims.key
        if key not in self._projected or aims.key is None:
            self._check_functions()
            with self._clock("intervals"):
                self._projected[key] = self._project(alpha, aims, seeds, *effort)
        return self._projected[key]

    def simulated(self, theta: Any = None) -> Array:
        """Every draw's critical statistic at ``theta``, each solved to the end. ``test`` needs far fewer solves.

        Args:
            theta: A mapping by name, or a sequence in order.

        Returns:
            A value for each draw: the worst case (2.11), or the upper bound on it that ``critical`` names.

        Raises:
            InputError: If theta is outside its ranges, or a function of the model fails a check there.
        """
        ceiling = self._ceiling[0] if self.critical == "parameter-free" else None
        return Comparison(self._procedure, self._theta(theta), ceiling, self._workers).solve_all()

    def plan(self, theta: Any = None) -> TransportPlan:
        """The optimal plan (2.4) behind the statistic at ``theta``, which shows the rows that the model fits worst.

        Args:
            theta: A mapping by name, or a sequence in order.

        Returns:
            Which prediction each observation is matched with, and at what cost.

        Raises:
            InputError: If theta is outside its ranges, or no latent explains some row, so that there is no plan.

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> w, u = np.random.default_rng(0).normal(size=(2, 30))
            >>> data = {"y": w + u, "lo": np.floor(w), "hi": np.floor(w) + 1}  # w is rounded down
            >>> fit = optmi.models.interval_regressor(data).fit(draws=39, seed=1)
            >>> plan = fit.plan({"slope": 1})
            >>> plan.table.columns.tolist(), len(plan.table)
            (['row', 'source', 'mass', 'cost'], 30)
            >>> plan.statistic == fit.test({"slope": 1}).statistic
            True
        """
        named, log = self._theta(theta), SolveLog()
        blocks = self._observed(self._procedure.costs(named), named)
        plans = [self._procedure.programs.transport(b, b.cost[0], log, "the statistic") for b in blocks]
        statistic, found = sum(plan.value for plan in plans), matches(self._sample, blocks, plans)
        return TransportPlan(named, statistic, self._dropped, self.counts, log, *found)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """The program behind a number, as the user's own copy.

        Args:
            name: "transport" for the statistic, or "worst-case" for one draw's critical statistic.
            **keywords: ``theta``, by default the middle of the ranges; and for "worst-case" ``draw``, from 0.

        Returns:
            The program, to read, edit, solve or write.

        Raises:
            InputError: If the name or a keyword is unknown, the statistic is infinite, or the model would have too
                many arcs.
        """
        catalogue.check(catalogue.TRANSPORT, name, keywords)
        procedure, theta = self._procedure, keywords.get("theta")
        named = self._theta(self._box.centre if theta is None else theta)
        at, costs = f" at {assignment(named)}" if named else "", procedure.costs(named)
        if name == "transport":
            blocks, about = self._observed(costs, named), f"Its objective is the statistic{at}."
        else:
            draw = checks.integer("draw", keywords.get("draw", 0), 0, procedure.draws.count - 1)
            free = self.critical == "parameter-free"
            blocks = procedure.free_blocks(draw) if free else next(costs.simulated([draw]))
            about = f"Its objective is the critical statistic of draw {draw}{at}: {_CRITICAL[self.critical]}."
        return procedure.programs.formulation(name, blocks, self._sample.labels, about)

    def summary(self) -> Summary:
        """What the fit is set up to do. It solves nothing."""
        ranges = pd.DataFrame(list(self._box.ranges.values()), list(self._box.names), ["range from", "to"])
        lead = f"{self._sample}. Ask with .test(theta), .project() or .plan(theta)."
        return Summary(f"Incomplete model, {self._procedure.declared.method}", [lead, ranges, *self.notes])

    @property
    def _dropped(self) -> tuple[str, ...]:
        count = self._sample.dropped
        return (f"Rows dropped for missing values: {count:,}.",) if count else ()

    @cached_property
    def _ceiling(self) -> tuple[Array | None, SolveLog]:
        log = SolveLog()
        applies = self._procedure.declared.in_latent_space
        return self._procedure.parameter_free(self._workers, log) if applies else None, log

    def _project(
        self, alpha: float, aims: Aims, seeds: Array, grid: int | None, rays: int, rounds: int
    ) -> Projection:
        """Find the set, search for each end, and for one or two parameters lay grids over the box and the set."""
        box, workers, (ceiling, log) = self._box, self._workers, self._ceiling
        need, log, d = needed(self._procedure.draws.count, alpha), log + SolveLog(), len(box.free)
        side = (grid or _GRID[d]) if d in _GRID else 0
        workers = workers.within(need, seeds, side, rays, aims.outline()) if workers.checkpoint else workers
        test, effort = Inversion.of(self._procedure, box, ceiling, need), Effort(2 * self._effort, rounds)
        minima = test.minima(seeds, self._effort, workers, log) if d else seeds
        frame = fitted_frame(test, minima[0], log) if d else Frame.of_box(box, minima[0])
        ragged = self._procedure.declared.finite
        ends = ConfidenceSet(test, aims, frame, minima, -(-rays // (2 if ragged else 4)), side * ragged)
        found, region = Archive(ends, aims.sides, log=log), None
        if found.score(np.vstack([minima, seeds])).any() and d:
            minimise(found, effort, workers)
        if side:
            before, whole = dict(found.values), sampling.grid(box.lower, box.upper, side)
            region = Union([found]).region(f"{ends.label} {percent(alpha)}", side, whole, _HALVINGS)
            moved = [s for s in found.best if found.value(s) < before.get(s, np.inf) - found.tolerance(s)]
            if moved:
                refine(found, workers.within("after the grid"), {each: found.best[each] for each in moved})
                region = Union([found]).region(region.label, side, whole, _HALVINGS)

        def end(side: Side) -> End:
            return ends.end(side, found, not d or found.confirmed(side))

        pairs = {
            label: (end(Side(aim, -1)), end(Side(aim, 1))) if found.best else None
            for label, aim in aims.numbers.items()
        }
        notes = self.notes + bounds.caution(log)
        if d and ragged:
            notes += (
                "With finitely many outcomes the set's edge is ragged, and a speck beyond it can be missed.",
            )
        if d and not found.best:
            notes += (
                "A set that is a very small part of the ranges can be missed. If you have an estimate, pass start=.",
            )
        if any(each.searches_disagree for pair in pairs.values() for each in pair or ()):
            notes += effort_note(self._effort)
        counts = Named({**self.counts, "thetas tested": len(found.scored)}, "count")
        return Projection(ends.label, alpha, pairs, region, notes, counts, log, aims.limits)

    def _compare(self, theta: Named[float]) -> Comparison:
        key = tuple(theta.values())
        if key in self._compared:
            comparison = self._compared.pop(key).copy()
        else:
            comparison = Comparison(self._procedure, theta, None, self._workers)
        self._compared = dict(list(self._compared.items())[1 - _REMEMBERED :]) | {key: comparison}
        return comparison

    def _capped(self, comparison: Comparison) -> Comparison:
        """The comparison with the parameter-free values, where they apply. They cost a solve for every draw."""
        ceiling, log = self._ceiling
        if ceiling is not None and not comparison.capped:
            comparison.cap(ceiling)
            comparison.log.absorb(log)
        return comparison

    def _clock(self, label: str) -> AbstractContextManager[Any]:
        return progress.bar(None, f"{self._procedure.declared.method} {label}", self._workers.progress)

    def _theta(self, theta: Any) -> Named[float]:
        self._check_functions()
        return self._box.theta(self._box.point(theta))

    def _observed(self, costs: Costs, theta: Named[float]) -> list[Block]:
        if (row := costs.unexplained()) is not None:
            raise InputError(
                f"No latent explains row {self._sample.labels[row]!r} with {assignment(theta)}, so the statistic "
                "is infinite and there is no plan. Choose another theta, or correct the row."
            )
        return costs.observed()

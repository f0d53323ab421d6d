"""The questions that a fitted incomplete model answers."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.resampling import progress
from optmi.resampling.parallel import Workers
from optmi.results.projection import Projection
from optmi.results.summary import Result, Summary, assignment
from optmi.results.tests import Reference, TestResult
from optmi.search.test import Aims
from optmi.solvers import catalogue
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.transport.critical import bounds
from optmi.transport.critical.decision import Comparison, Procedure, needed
from optmi.transport.plan import TransportPlan, matches
from optmi.transport.solving.blocks import Block, Costs
from optmi.transport.steps.search import TransportSearch, budget
from optmi.transport.steps.test import TransportTest

_REMEMBERED = 8  # values of theta whose bounds are kept for a second question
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
    ) -> None:
        self._procedure, self._box, self._workers, self._notes = procedure, box, workers, notes
        self._sample, self._check_functions = procedure.declared.sample, check_functions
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

        One or two free parameters are scanned on a grid that is then refined. More are searched along rays, as in
        section 5.4 of the paper, which takes the set to be connected. Every end is a theta that the test accepts.

        Args:
            alpha: The level.
            targets: Parameter names, or a mapping from a label to a function of theta. By default all parameters.
            start: A theta to try first, such as an estimate.
            grid: Points on each axis of the scan. By default 33 for one parameter and 11 for two.
            rays: Random rays in each round of the ray search.
            rounds: Rounds of the ray search.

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
        need, aims = needed(self._procedure.draws.count, alpha), Aims(box, targets)
        grid = None if grid is None else checks.integer("grid", grid, 3, 1000)
        effort = grid, checks.integer("rays", rays, 1, 100_000), checks.integer("rounds", rounds, 1, 1000)
        seeds = np.empty((0, len(box.free)))
        if start is not None or not box.free:
            seeds = box.point(start, "start")[None]
        key = alpha, effort, seeds.tobytes(), aims.key
        if key not in self._projected or aims.key is None:
            self._check_functions()
            ceiling, log = self._ceiling
            test = TransportTest(self._procedure, box, aims.extra, ceiling, need)
            test.values(box.spread(2)[1])  # finds a faulty target before the search, not after it
            workers = (
                self._workers.within(need, aims.outline()) if self._workers.checkpoint else self._workers
            )
            search = TransportSearch(test, workers, budget(test, *effort))
            search.trail.log.absorb(log)
            search.outline(seeds, aims.wanted).deepen(aims.wanted)
            self._projected[key] = search.result(aims, alpha, self.notes, self.counts)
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

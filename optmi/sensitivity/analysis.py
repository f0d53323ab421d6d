"""The questions that can be asked of an estimate whose moment conditions hold only approximately."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.clusters import count
from optmi.results.summary import Result, Summary
from optmi.sensitivity import criteria, programs, pyblp
from optmi.sensitivity.bounds.breakdown import breakdown
from optmi.sensitivity.bounds.efficiency import Efficiency, efficiency
from optmi.sensitivity.bounds.noncentrality import Noncentrality
from optmi.sensitivity.bounds.specification import BoundTest
from optmi.sensitivity.experiment import Experiment
from optmi.sensitivity.intervals.estimators import Estimators
from optmi.sensitivity.intervals.interval import RobustInterval
from optmi.sensitivity.intervals.tables import BiasVariancePath, BoundCurve, SetComparison
from optmi.sensitivity.noise import Adjustment, Noise
from optmi.sensitivity.paths.ball import Ball
from optmi.sensitivity.paths.convex import Convex
from optmi.sensitivity.paths.frontier import BOTH, Frontier
from optmi.sensitivity.sets.linear import invalid_instruments
from optmi.sensitivity.sets.shapes import ConvexSet, CressieReadBall, MisspecificationSet
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

_REMEMBERED = 64  # sets whose frontiers are kept

Solved = TypeVar("Solved", RobustInterval, BiasVariancePath, BoundTest, Efficiency)


class Sensitivity(Result):
    """Inference on a target h(theta) when ``c = sqrt(n) E[g]`` is only known to lie in a set.

    The method is Armstrong and Kolesár's (2019), whose numbers the methods cite. Start with ``optimal``.

    Every input is evaluated at one initial estimate of theta, and ``GMMFit.sensitivity`` fills them in from a fit.
    Pandas objects and mappings are aligned by name, and arrays by position. Every result is on the scale of the
    estimate. A ``ball`` is an ``optmi.NormBall``, an ``optmi.CressieReadBall`` or an ``optmi.ConvexSet``.

    Args:
        jacobian: The derivative of the moments' means: a row for each moment and a column for each parameter.
        variance: The asymptotic variance of root n times the moments' means.
        gradient: The derivative of the target in each parameter.
        moments: The moments' sample means.
        estimate: The target's value.
        n: The sample size.
        clusters: How many clusters, or independent rows, the variance was estimated from, as their centred mean square.
            The intervals and the J test then allow for its noise. By default it is taken as known.
        adjustment: What ``GMMFit.sensitivity`` finds of the clusters' leverage, as ``inputs`` reports it.
        solver: A solver, or a mapping from formulation to solver. The special-purpose ones are "closed-form",
            "homotopy" and "enumeration".
        target: The target's name in tables and plots. By default the name of a ``gradient`` that is a Series.
        direct: For a target that itself depends on c, as when a functional form is in doubt: a vector d by moment. The
            target is then ``h(theta) + d'c / sqrt(n)``, and an estimator's bias ``(k - d)'c / sqrt(n)``.

    Raises:
        InputError: If the inputs' shapes or names disagree, the variance is not positive definite, or the
            moments do not identify the parameters.

    Examples:
        Two surveys measure one mean, and give 0.9 and 1.1. The second may be off by 0.1, which is 1 in ``c``.

        >>> import optmi
        >>> s = optmi.Sensitivity(
        ...     jacobian=[[-1], [-1]], variance=[[1, 0], [0, 1]], gradient=[1],
        ...     moments=[-0.1, 0.1], estimate=1.0, n=100,
        ... )
        >>> ball = optmi.NormBall([0, 1], bound=1)
        >>> [round(end, 3) for end in s.evaluate(ball).interval]  # around their average
        [0.833, 1.167]
        >>> [round(end, 3) for end in s.optimal(ball).interval]
        [0.809, 1.128]
    """

    def __init__(
        self,
        *,
        jacobian: Any,
        variance: Any,
        gradient: Any,
        moments: Any,
        estimate: float,
        n: float,
        clusters: float | None = None,
        adjustment: Mapping[str, float] | None = None,
        solver: Any = "auto",
        target: str | None = None,
        direct: Any = None,
    ) -> None:
        self._model = Experiment(jacobian, variance, gradient, moments, estimate, n, direct)
        adjusted = None if adjustment is None else Adjustment.read(adjustment)
        self._noise = Noise(count(clusters, 1), len(self._model.overidentifying), adjusted)
        self._choice = SolverChoice(solver, catalogue.SENSITIVITY)
        self._target = str(target or getattr(gradient, "name", None) or "target")
        self._known: dict[object, Estimators] = {}
        self._log = SolveLog()
        self._instruments: pd.DataFrame | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_known": {}}

    @classmethod
    def from_pyblp(cls, results: Any, target: Any, *, solver: Any = "auto") -> "Sensitivity":
        """The analysis of a demand model that pyblp has estimated.

        With a bound of zero, ``evaluate(ball, results.W)`` gives pyblp's estimate and standard error. ``optimal`` takes
        one more efficient step. With ``se_type="clustered"`` the intervals allow for the number of clusters. The
        moments are named ``demand_instruments0`` and so on, and then after the exogenous regressors.
        ``invalid_instruments`` says which are suspect.

        Args:
            results: What a pyblp ``Problem.solve`` returns, with no supply side and no micro moments.
            target: One of its ``theta_labels`` or ``beta_labels``, such as "prices"; or a smooth function of a mapping
                from those labels to the parameters. A label that pyblp gives twice follows its kind, as in "rho 1"
                and "beta 1".
            solver: A solver, or a mapping from formulation to solver.

        Returns:
            The analysis of that target.

        Raises:
            InputError: If the target is unknown, the result has other moments, or a linear GMM step does not reproduce
                the estimate, as when a sigma has collapsed to zero.
        """
        inputs, instruments = pyblp.inputs(results, target)
        self = cls(**inputs, solver=solver)
        self._instruments = instruments
        return self

    @property
    def inputs(self) -> dict[str, Any]:
        """Labelled copies of the arguments, to report as in Remark 2.3. ``Sensitivity(**s.inputs)`` is the same."""
        found = self._model.inputs() | {"target": self._target}
        if math.isfinite(self._noise.G):
            found["clusters"] = self._noise.G
        if self._noise.adjustment:
            found["adjustment"] = asdict(self._noise.adjustment)
        return found

    def invalid_instruments(self, suspect: str | Iterable[str], *, standardize: bool = False) -> pd.DataFrame:
        """After ``from_pyblp``: the matrix B for instruments that may enter mean utility.

        Args:
            suspect: Those instruments, by their moments' names.
            standardize: Bound the effect of one standard deviation of each, net of any absorbed effects, in place of
                one unit.

        Returns:
            B, with root n inside it, so that a set's bound is in utility for each unit of the instrument.

        Raises:
            InputError: If a name is unknown, or this analysis is not from pyblp's moments in levels.
        """
        if self._instruments is None:
            raise InputError(
                "Only an analysis from pyblp knows its instruments, and only if its moments are in levels: for "
                "innovations in xi, write B yourself. For a linear model, use fit.invalid_instruments(suspect) on a "
                "GMM fit, or optmi.invalid_instruments(data, instruments, suspect)."
            )
        return invalid_instruments(
            self._instruments, list(self._instruments), suspect, standardize=standardize
        )

    def optimal(
        self,
        ball: MisspecificationSet,
        alpha: float = 0.05,
        criterion: str = "length",
        *,
        beta: float = 0.8,
        excess_at: str = "worst",
    ) -> RobustInterval:
        """The best estimator under a set, with an interval that holds at every point of the set.

        The estimator gives up precision for less bias by leaning on the moments that are trusted. This is the
        algorithm of section 2.3, with Remark 2.4 for "mse", and section C.5 for one side or an asymmetric set.

        Args:
            ball: The set.
            alpha: One less the coverage.
            criterion: "length" for the shortest two-sided interval, "mse" for the least worst-case mean squared
                error, "lower" for a one-sided interval ``[lower, inf)``, or "upper" for ``(-inf, upper]``.
            beta: A one-sided interval minimises this quantile of the distance from its end to the truth.
            excess_at: Where it does so: at the "worst" point of the set, or at "zero", the correct model. The
                coverage holds over the whole set in both cases.

        Returns:
            The estimate, its worst-case bias and standard error, the interval, and each moment's weight.

        Raises:
            InputError: If an option is invalid, ``alpha`` is 0.5 or more, the set is empty, or it is so large
                that no interval is finite.
            SolverError: If a named solver cannot take the set, or every solver fails.

        Examples:
            The second of two measurements of a mean may be biased, so it gets less weight.

            >>> import math
            >>> import optmi
            >>> s = optmi.Sensitivity(
            ...     jacobian=[[-1], [-1]], variance=[[1, 0], [0, 1]], gradient=[1],
            ...     moments=[-0.1, 0.1], estimate=1.0, n=100,
            ... )
            >>> best = s.optimal(optmi.NormBall([0, 1], bound=1), criterion="mse")
            >>> best.weights.round(3).tolist(), round(best.estimate, 3)
            ([0.667, 0.333], 0.967)
            >>> s.optimal(optmi.NormBall([0, 1], bound=math.inf)).weights.round(3).abs().tolist()
            [1.0, 0.0]
        """
        return self._kept(self._of(ball).optimal(ball.bound, alpha, criterion, beta, excess_at))

    def evaluate(
        self, ball: MisspecificationSet, weight: Any = None, alpha: float = 0.05, *, side: str | None = None
    ) -> RobustInterval:
        """The interval around the GMM estimator with a given weight matrix, widened for its bias: section 2.1.

        Args:
            ball: The set.
            weight: The weight matrix, which may be singular. By default the inverse of the variance.
            alpha: One less the coverage.
            side: "lower" or "upper" for a one-sided interval with that end.

        Returns:
            That estimator's one-step estimate, worst-case bias and interval.

        Raises:
            InputError: If the weight matrix does not identify the parameters, or the estimator's bias has no bound.
            SolverError: If a named solver cannot take the set, or every solver fails.
        """
        return self._kept(self._of(ball).evaluate(ball.bound, weight, alpha, side))

    def compare(
        self,
        balls: Mapping[Any, MisspecificationSet],
        alpha: float = 0.05,
        *,
        weight: Any = None,
        **options: Any,
    ) -> SetComparison:
        """The optimal intervals under several sets, as in Remark 2.3.

        Args:
            balls: The sets by label. Labels that are pairs, such as (instruments, norm), are plotted in groups.
            alpha: One less the coverage.
            weight: A weight matrix, whose interval is shown beside each optimal one.
            **options: Further arguments of ``optimal``.

        Returns:
            A table with a row for each set, or two with ``weight``. Index it by a label for the full result.

        Raises:
            InputError: If ``balls`` is not a mapping with an entry, or as for ``optimal``.
            SolverError: If a named solver cannot take the set, or every solver fails.
        """
        if not isinstance(balls, Mapping) or not balls:
            raise InputError("balls must be a mapping from a label to a set, with at least one entry.")
        side = options.get("criterion") if options.get("criterion") in ("lower", "upper") else None
        results = {}
        for label, ball in balls.items():
            best = self._optimal(ball, alpha, options)
            if weight is None:
                results[label] = best
            else:
                parts = label if isinstance(label, tuple) else (label,)
                results[*parts, "optimal"] = best
                results[*parts, "given weight"] = self.evaluate(ball, weight, alpha, side=side)
        return SetComparison(list(results.values()), pd.Index(list(results)), _together(results.values()))

    def curve(
        self,
        ball: MisspecificationSet,
        bounds: Iterable[float] | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> BoundCurve:
        """The optimal interval as the set grows, which is the plot that Remark 2.2 suggests.

        Args:
            ball: The shape of the set.
            bounds: The values that replace its bound. By default 21, from zero to twice its own.
            alpha: One less the coverage.
            **options: Further arguments of ``optimal``.

        Returns:
            A table with a row for each bound, which ``plot`` draws.

        Raises:
            InputError: If ``bounds`` is left out and the set's own is zero or infinite, or as for ``optimal``.
            SolverError: If a named solver cannot take the set, or every solver fails.
        """
        self._of(ball)
        if bounds is None and 0 < ball.bound < math.inf:
            bounds = np.linspace(0, 2 * ball.bound, 21)
        balls = [ball.with_bound(bound) for bound in bounds] if isinstance(bounds, Iterable) else []
        if not balls:
            raise InputError("bounds must be a list of one or more bounds, such as np.linspace(0, 2, 21).")
        results = [self._optimal(each, alpha, options) for each in balls]
        return BoundCurve(results, pd.Index([each.bound for each in balls], name="bound"), _together(results))

    def breakdown(
        self, ball: MisspecificationSet, null: float = 0, alpha: float = 0.05, **options: Any
    ) -> float:
        """How large the set must be to overturn a conclusion, as in Remark 2.2.

        Args:
            ball: The shape of the set. Its own bound does not matter.
            null: The value that the conclusion excludes.
            alpha: One less the coverage.
            **options: Further arguments of ``optimal``.

        Returns:
            The least bound at which the optimal interval holds ``null``: 0 if it does at once, inf if it never does.

        Raises:
            InputError: If ``null`` is not a finite number, or an option is invalid.
            SolverError: If a named solver cannot take the set, or every solver fails.
        """
        frontier, null = self._of(ball).frontier, checks.number("null", null)
        return breakdown(lambda bound: self._optimal(ball.with_bound(bound), alpha, options), null, frontier)

    def path(self, ball: MisspecificationSet, alpha: float = 0.05) -> BiasVariancePath:
        """The whole bias-variance frontier under a set: the least variance for each worst-case bias, equation (10).

        Args:
            ball: The set.
            alpha: One less the coverage.

        Returns:
            A table of estimators from efficient GMM to the least biased, each with its two-sided interval.

        Raises:
            InputError: If ``alpha`` is 0.5 or more, or no interval is finite.
            SolverError: If a named solver cannot take the set, or every solver fails.
        """
        known, alpha, log = self._of(ball), criteria.level(alpha), SolveLog()
        results = known.outline(ball.bound, alpha, log)
        at = functools.partial(known.with_bias, ball.bound, alpha)
        shortest = functools.partial(known.shortest, ball.bound, alpha)
        index = pd.RangeIndex(len(results), name="point")
        return self._kept(BiasVariancePath(results, index, log, at, shortest))

    def modulus(self, ball: MisspecificationSet, delta: float) -> float:
        """The largest change in the target between two models whose moments lie ``delta`` apart.

        This is the modulus of continuity omega(delta) of equation (31). Over a symmetric set it is twice the value
        of (11).

        Args:
            ball: The set.
            delta: The distance, in standard deviations of the moments.

        Returns:
            The modulus on the scale of the estimate, which is the paper's divided by root n.

        Raises:
            InputError: If ``delta`` is negative, or the modulus is infinite.
            SolverError: If a named solver cannot take the set, or every solver fails.
        """
        frontier = self._of(ball).frontier
        delta = checks.non_negative("delta", delta)
        return self._model.std_error * frontier.modulus(delta, ball.bound, BOTH, self._log)

    def efficiency(
        self, ball: MisspecificationSet, alpha: float = 0.05, *, beta: float = 0.8, side: str = "lower"
    ) -> Efficiency:
        """How near the optimal intervals come to the best that any valid interval could do in a correct model.

        The two-sided bound is equation (17), and the one-sided one is (49).

        Args:
            ball: The set.
            alpha: One less the coverage.
            beta: The quantile of a one-sided interval's excess length.
            side: That interval's finite end, "lower" or "upper". It matters only over an asymmetric set.

        Returns:
            The two bounds, as fractions. One near 1 means that little is lost by planning for the worst case.

        Raises:
            InputError: If the set does not hold c = 0, or no interval is finite.
            SolverError: If a named solver cannot take the set, or every solver fails.
        """
        frontier, side = self._of(ball).frontier, checks.choice("side", side, ("lower", "upper"))
        return self._kept(efficiency(frontier, ball.bound, criteria.level(alpha), beta, side))

    def j_test(
        self, ball: MisspecificationSet, statistic: float | None = None, alpha: float = 0.05
    ) -> BoundTest:
        """Test that the misspecification lies in the set, and find the least bound that the data allow.

        The J statistic is compared with a noncentral chi-square, at its largest noncentrality over the set. With
        ``clusters`` the law is Hotelling's, a noncentral F. The data can show that a bound is too small, but never
        that it is large enough.

        Args:
            ball: The set.
            statistic: A J statistic of your own. By default the projected statistic of the paper's appendix B,
                which is valid at any consistent estimate.
            alpha: The test's level.

        Returns:
            The test, with ``pvalue``, ``reject`` and the least bound, ``min_bound``.

        Raises:
            InputError: If the model is just identified, or ``statistic`` is negative.
            SolverError: If a named solver cannot take the set, or every solver fails.
        """
        frontier, alpha, log = self._of(ball).frontier, checks.level(alpha), SolveLog()
        observed = self._model.overidentifying
        if not observed.size:
            raise InputError(
                "The J test needs more moments than parameters, and this model is just identified."
            )
        value = checks.non_negative("statistic", observed @ observed if statistic is None else statistic)
        program = Noncentrality(frontier, log)
        unit = program.value(log)
        numbers = value, len(observed), ball.bound, alpha, unit, *self._noise.j_law()
        return self._kept(BoundTest(*numbers, (*self._noise.cautions, *program.notes), log))

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return tuple(catalogue.SENSITIVITY)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """Your own copy of the Pyomo model behind a number.

        Args:
            name: "modulus", "bias-variance", "noncentrality" or "worst-bias".
            **keywords: ``ball``, which each needs. "modulus" takes ``delta``, by default that of the one-sided 95%
                interval. "bias-variance" takes ``bias``, and "worst-bias" takes ``weight``. Without them they are
                about the optimal 95% interval.

        Returns:
            The program, to read, edit, solve or write.

        Raises:
            InputError: If the name or a keyword is unknown, ``ball`` is missing, or the set has no such program,
                as a ``ConvexSet`` has no "bias-variance".
        """
        catalogue.check(catalogue.SENSITIVITY, name, keywords)
        if "ball" not in keywords:
            raise InputError(
                f"{name!r} needs a set, as in formulation({name!r}, ball=optmi.NormBall(B, 1, 2))."
            )
        return programs.BY_NAME[name](self._of(keywords["ball"]), **keywords)

    @property
    def n(self) -> float:
        """The sample size in ``c = sqrt(n) E[g]``."""
        return self._model.n

    @property
    def moment_names(self) -> tuple[Any, ...]:
        """The moments in order, which is that of the rows of ``B`` and of a weight matrix."""
        return tuple(self._model.moments)

    @property
    def solves(self) -> SolveLog:
        """Which solver has run how often for this object, and each failure."""
        return self._log + SolveLog()

    def summary(self) -> Summary:
        """The model's size, and the estimates if it is correct."""
        model = self._model
        rows = {"initial": model.estimate, "efficient one-step": model.one_step(0 * model.overidentifying)}
        return Summary(
            f"Sensitivity of {self._target} to misspecification",
            [
                f"n = {model.n:,.12g}; moments: {len(model.moments):,}; parameters: {len(model.parameters):,}.",
                pd.DataFrame(
                    [rows | {"its std. error": self._noise.ratio * model.std_error}], [self._target]
                ),
                *self._noise.cautions,
            ],
        )

    def _of(self, ball: Any) -> Estimators:
        if not isinstance(ball, MisspecificationSet):
            raise InputError(
                "ball must be an optmi.NormBall, an optmi.CressieReadBall or an optmi.ConvexSet, "
                f"not {type(ball).__name__}. For a matrix B, use optmi.NormBall(B, bound, p)."
            )
        known = self._known.get(ball._shape)
        if known is None:
            directions = ball._directions(self._model)
            if isinstance(ball, ConvexSet):
                frontier: Frontier = Convex(directions, ball, self._choice, self._log)
            else:
                frontier = Ball(directions, getattr(ball, "p", 2), self._choice)
            known = Estimators(frontier, self._target, self._noise, isinstance(ball, CressieReadBall))
            self._known = dict(list(self._known.items())[-_REMEMBERED:]) | {ball._shape: known}
        return known

    def _optimal(self, ball: MisspecificationSet, alpha: float, options: dict[str, Any]) -> RobustInterval:
        for name in options:
            checks.choice("option", name, ("criterion", "beta", "excess_at"))
        return self.optimal(ball, alpha, **options)

    def _kept(self, result: Solved) -> Solved:
        """The result, with its solves added to this object's."""
        self._log.absorb(result.solves)
        return result


def _together(results: Iterable[RobustInterval]) -> SolveLog:
    return sum((each.solves for each in results), SolveLog())

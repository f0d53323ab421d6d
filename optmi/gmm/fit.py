"""A GMM fit, as the user sees it."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.gmm import doubts, report
from optmi.gmm.bootstrap import GMMBootstrap
from optmi.gmm.estimate import Estimate
from optmi.gmm.estimator import Steps
from optmi.gmm.inference import Inference
from optmi.gmm.targets import Targets
from optmi.gmm.tests import GMMTest, chi_square
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_DRAWS
from optmi.inputs.named import Named
from optmi.resampling.draws import Resampler
from optmi.resampling.parallel import Workers, one_thread
from optmi.results import plots
from optmi.results.summary import Summary, percent
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from optmi.gmm.model import GMM
    from optmi.sensitivity import Sensitivity


class GMMFit(Inference):
    """Estimates, standard errors and tests, from ``GMM.fit``. Each is computed once, when first needed."""

    def __init__(
        self,
        model: "GMM",
        steps: Steps,
        first: Array | None,
        cov_type: str,
        starts: int,
        choice: SolverChoice,
    ) -> None:
        self._model, self._steps, self._first, self._cov_type = model, steps, first, cov_type
        self._starts, self._choice = starts, choice
        self._covariances: dict[str, Array] = {}

    @property
    def steps(self) -> Steps:
        """1, 2 or "iterate"."""
        return self._steps

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return len(self._estimate.path.steps)

    @property
    def cov_type(self) -> str:
        """One of "mr", "hall-inoue" and "conventional"."""
        return self._cov_type

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        slopes, names = self._parameters.gradients @ self._estimate.metric.axes, list(self._parameters.labels)
        found = slopes @ self._cov @ slopes.T
        return pd.DataFrame((found + found.T) / 2, index=names, columns=names)

    @property
    def weight_matrix(self) -> pd.DataFrame:
        """The weight matrix of the last step."""
        moments = self._estimate.moments
        root = self._estimate.path.steps[-1].root[0] @ moments.from_user
        return pd.DataFrame(root.T @ root, index=list(moments.names), columns=list(moments.names))

    @property
    def objective(self) -> float:
        """n times the last step's criterion at the estimate. After more than one step it is the J statistic."""
        return self._estimate.objective

    @property
    def on_boundary(self) -> tuple[str, ...]:
        """The parameters whose estimates lie on an end of their range."""
        return self._estimate.on_bound

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on how the result came about, and anything to be careful of."""
        return tuple(self._estimate.notes)

    @property
    def counts(self) -> Named[int]:
        """The rows that were left out, by the reason."""
        return self._model._left_out

    @property
    def solves(self) -> SolveLog:
        """Which solver ran how often, and each failure."""
        return SolveLog() + self._estimate.stepper.log

    def j_test(self, alpha: float = 0.05) -> GMMTest:
        """Hansen's test of the overidentifying restrictions. A one-step fit takes the efficient step for it.

        In an exactly identified model the statistic is 0, and the p-value NaN.
        """
        alpha, df = checks.level(alpha), len(self._model.moment_names) - len(self._model._box.free)
        if not df:
            return self._j_result("", alpha, 0.0, None)
        if self._steps == 1:
            return self._efficient.j_test(alpha)
        return self._j_result("", alpha, self.objective, chi_square(self.objective, df, alpha))

    def bootstrap(
        self,
        *,
        method: str = "mr",
        draws: int = 1000,
        seed: int = 0,
        resamples: Any = None,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> GMMBootstrap:
        """The percentile-t bootstrap. With clusters, it resamples clusters.

        Args:
            method: "mr" is Lee's, which does not recentre and holds under misspecification. "hall-horowitz"
                recentres the moments, and "brown-newey" draws with probabilities under which they hold.
            draws: The number of resamples.
            seed: Fixes the result, whatever ``n_jobs`` is.
            resamples: A (draws, n) array of row or cluster indices that replaces the generator.
            n_jobs: The number of worker processes, or -1 for every core.
            progress: Whether long work shows a progress bar.
        """
        units = self._model._units
        resampler = Resampler.parse(units.count, draws, seed, resamples, units.kind)
        return GMMBootstrap(self, method, resampler, Workers(n_jobs, progress))

    def sensitivity(self, target: Any, *, solver: Any = "auto") -> "Sensitivity":
        """Armstrong and Kolesár's analysis of one target, for moments that may hold only approximately.

        Args:
            target: A parameter's name, or a function of ``theta``.
            solver: The solver of the sensitivity analysis.
        """
        return doubts.sensitivity(self._estimate, self._target(target), solver)

    def invalid_instruments(self, suspect: str | Iterable[str], *, standardize: bool = False) -> pd.DataFrame:
        """``optmi.invalid_instruments`` for a formula's own rows, weights and dummies: the B of a set.

        Root n is inside B, so a set's bound is on the instruments' direct effects, in the data's own units.

        Args:
            suspect: The excluded instruments that may also enter the outcome's equation.
            standardize: Bound the effect of one standard deviation of each, in place of one unit.
        """
        return doubts.invalid_instruments(self._model._moments, suspect, standardize)

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return tuple(catalogue.GMM)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """The user's own copy of a Pyomo model behind this fit.

        Args:
            name: "criterion", or "empirical-likelihood" for the Brown-Newey probabilities.
            **keywords: For "criterion": ``step``, from 1, by default the last; and ``draw``, from 0, for a
                resample of ``bootstrap()`` in place of the sample. For the draws of another method or seed,
                call ``formulation`` on that bootstrap.
        """
        draw = keywords.get("draw")
        draws = 2 if draw is None else max(checks.integer("draw", draw, 0, MAX_DRAWS - 1) + 1, 2)
        return self.bootstrap(draws=draws).formulation(name, **keywords)

    def summary(self, alpha: float = 0.05, *, targets: Any = None) -> Summary:
        """The table of estimates and the J test. ``summary().as_latex()`` gives them as LaTeX."""
        return report.fit_summary(self, alpha, targets)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05, targets: Any = None) -> "Axes":
        """The estimates with their intervals."""
        table = self.summary_frame(alpha, targets=targets)
        return plots.intervals({f"{percent(alpha)}, {self._cov_type}": table}, ax)

    @cached_property
    def _estimate(self) -> Estimate:
        moments = self._model._moments
        with one_thread():
            return Estimate(
                moments, moments.basis.origin, self._steps, self._first, self._starts, self._choice
            )

    @cached_property
    def _efficient(self) -> "GMMFit":
        return GMMFit(self._model, 2, self._first, self._cov_type, self._starts, self._choice)

    @property
    def _cov(self) -> Array:
        return self._covariance(self._cov_type)

    def _covariance(self, cov_type: str) -> Array:
        if cov_type not in self._covariances:
            with one_thread():
                found = self._estimate.cov(cov_type)
            if not np.isfinite(found).all():
                raise InputError(f"The {cov_type!r} variance overflows at the estimate. Rescale the moments.")
            self._covariances[cov_type] = found
        return self._covariances[cov_type]

    def _target(self, target: Any) -> Targets:
        given = {"target": target} if callable(target) else target
        if not isinstance(given, str) and not (isinstance(given, Mapping | list | tuple) and len(given) == 1):
            raise InputError(
                f"target must be one parameter's name, or one function of theta, not {target!r}."
            )
        found = Targets(self._estimate, given)
        if found.constant[0]:
            raise InputError(f"{found.labels[0]!r} is fixed. Name a free parameter.")
        return found

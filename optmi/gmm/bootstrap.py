"""A bootstrap of a GMM fit, as the user sees it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.errors import InputError, warn
from optmi.gmm import percentile, report
from optmi.gmm.draws import METHODS, Draws, Job
from optmi.gmm.estimate import Estimate
from optmi.gmm.inference import Inference
from optmi.gmm.likelihood import Likelihood, TiltedResampler
from optmi.gmm.percentile import BootstrapLaw
from optmi.gmm.targets import Targets
from optmi.gmm.tests import GMMTest
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_KEPT_VARIANCES
from optmi.inputs.named import Named
from optmi.resampling.draws import Resampler
from optmi.resampling.parallel import Workers, one_thread
from optmi.results.summary import Summary
from optmi.solvers import catalogue
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.protocol import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from optmi.gmm.fit import GMMFit


class GMMBootstrap(Inference):
    """Percentile-t intervals and tests, from ``fit.bootstrap``. The draws are made once, when first needed.

    ``params`` and ``std_errors`` are the sample's. The bootstrap replaces only the normal critical values.
    """

    def __init__(self, fit: "GMMFit", method: str, resampler: Resampler, workers: Workers) -> None:
        self._fit, self._method = fit, checks.choice("method", method, METHODS)
        self._resampler, self._workers = resampler, workers
        parameters = len(fit._model._box.free)
        if resampler.draws * parameters**2 > MAX_KEPT_VARIANCES:
            raise InputError(
                f"{resampler.draws:,} draws of {parameters} parameters are past the limit, as each draw's covariance "
                f"is kept. Use draws={MAX_KEPT_VARIANCES // parameters**2} or fewer."
            )

    @property
    def method(self) -> str:
        """One of "mr", "hall-horowitz" and "brown-newey"."""
        return self._method

    @property
    def draws(self) -> int:
        """The number of draws."""
        return self._resampler.draws

    @property
    def cov_type(self) -> str:
        """The variance that studentises: the fit's for "mr", and the conventional one for the other methods."""
        return self._fit.cov_type if self._method == "mr" else "conventional"

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimate in each draw, a row each. It is NaN where no search found a minimum."""
        values = self._parameters.at(self._draws.points)[0]
        return self._by_draw(np.where(self._draws.unsolved[:, None], np.nan, values))

    @property
    def statistics(self) -> pd.DataFrame:
        """The t statistic (5.8) in each draw. One that is undefined is NaN, and counts as the most extreme."""
        return self._by_draw(self._parameters_law.ratios)

    @property
    def probabilities(self) -> pd.Series:
        """The probability with which a draw picks each row, or each cluster, by its position."""
        count = self._resampler.units
        mass = self._likelihood[0].arrays["mass"] if self._method == "brown-newey" else np.ones(count)
        return pd.Series(mass / mass.sum(), name="probability")

    @property
    def counts(self) -> Named[int]:
        """The rows dropped, and the draws that needed a rule of their own, by name."""
        draws, lost = self._draws, self._draws.lost.any(axis=(1, 2))
        found = {
            "singular resamples": draws.constant | draws.replaced | lost,
            "resamples with a constant moment": draws.constant,
            "resamples with the sample's weight": draws.replaced,
            "resamples with an unidentified parameter": lost,
            "resamples on a bound": draws.on_bound,
            "resamples that did not settle": ~draws.settled,
            "resamples without a minimum": draws.unsolved,
        }
        return Named(self._fit.counts | {name: int(each.sum()) for name, each in found.items()}, "count")

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on how the result came about, and anything to be careful of."""
        return (*self._fit.notes, *report.draw_notes(self, self._parameters_law))

    @property
    def solves(self) -> SolveLog:
        """Which solver ran how often in the sample and the draws, and each failure."""
        both = self._fit.solves + self._outcome[1]
        return both + self._likelihood[1] if self._method == "brown-newey" else both

    def j_test(self, alpha: float = 0.05) -> GMMTest:
        """The J test with bootstrap critical values, which needs resamples in which the moments hold."""
        if self._method == "mr":
            raise InputError(
                "The 'mr' bootstrap does not impose the moment conditions, so it cannot test them. Use "
                "fit.bootstrap(method='hall-horowitz').j_test(), or fit.j_test()."
            )
        if self._fit.steps == 1:
            return self._efficient.j_test(alpha)
        limit = self._fit.j_test(alpha)
        if not limit.df:
            return limit
        values = np.where(self._draws.failed, np.nan, self._draws.objectives)
        reference = percentile.simulated(limit.statistic, values, limit.alpha)
        return self._j_result(BootstrapLaw.prefix, limit.alpha, limit.statistic, reference)

    def summary(self, alpha: float = 0.05, kind: str = "symmetric", *, targets: Any = None) -> Summary:
        """The table of estimates with bootstrap p-values and intervals. The arguments are those of ``conf_int``."""
        return report.bootstrap_summary(self, alpha, kind, targets)

    def plot(self, ax: "Axes | None" = None, *, target: Any = None, alpha: float = 0.05) -> "Axes":
        """The bootstrap distribution of a t statistic beside the normal, with both critical values.

        Args:
            ax: The axes to draw on.
            target: A parameter's name or a function of ``theta``. By default the last parameter, which in a
                formula is an endogenous regressor's.
            alpha: The level of the critical values.
        """
        found = self._fit._target(self._estimate.moments.box.free[-1] if target is None else target)
        return report.plot_ratios(self._law(found), found.labels[0], checks.level(alpha), ax)

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return tuple(catalogue.GMM)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """As ``fit.formulation``, where ``draw`` is one of this bootstrap's own draws."""
        catalogue.check(catalogue.GMM, name, keywords)
        if name != "criterion":
            return self._likelihood_problem.formulation(
                "The masses are N times the Brown-Newey probabilities, bootstrap.probabilities. The objective is "
                "minus the sum of their logarithms. Each moment is divided by its root mean square."
            )
        estimate, draw = self._estimate, keywords.get("draw")
        sample, path, whose = estimate.sample, estimate.path, "the sample"
        if draw is not None:
            if checks.integer("draw", draw, 0) >= self.draws:
                raise InputError(f"draw must be from 0 to {self.draws - 1}, not {draw}.")
            sample, path = self._job.steps(range(draw, draw + 1), SolveLog())
            whose = f"draw {draw} of the {self._method!r} bootstrap"
        step = len(path.steps) if keywords.get("step") is None else checks.integer("step", keywords["step"])
        if step > len(path.steps):
            raise InputError(f"step must be from 1 to {len(path.steps)} in {whose}, not {step}.")
        if path.steps[step - 1].unsolved[0]:
            whose += ", where no minimum was found and the start stands in for the estimate"
        return estimate.formulation(sample, path, step, whose)

    def __repr__(self) -> str:
        return str(self.summary(max(0.05, 1 / self.draws)))

    def _repr_html_(self) -> str:
        return self.summary(max(0.05, 1 / self.draws)).as_html()

    @property
    def _estimate(self) -> Estimate:
        return self._fit._estimate

    @property
    def _cov(self) -> Array:
        return self._fit._covariance(self.cov_type)

    @cached_property
    def _likelihood_problem(self) -> Likelihood:
        return Likelihood(self._estimate.moments, self._estimate.point, self._estimate.choice)

    @cached_property
    def _likelihood(self) -> tuple[Solution, SolveLog]:
        log = SolveLog()
        with one_thread():
            return self._likelihood_problem.solve(log), log

    @cached_property
    def _job(self) -> Job:
        resampler = self._resampler
        if self._method == "brown-newey":
            resampler = TiltedResampler.of(resampler, self.probabilities.to_numpy())
        return Job(self._estimate, self._method, self.cov_type, resampler)

    @cached_property
    def _outcome(self) -> tuple[Draws, SolveLog]:
        return self._job.run(self._workers)

    @property
    def _draws(self) -> Draws:
        return self._outcome[0]

    @cached_property
    def _efficient(self) -> "GMMBootstrap":
        return GMMBootstrap(self._fit._efficient, self._method, self._resampler, self._workers)

    @cached_property
    def _parameters_law(self) -> BootstrapLaw:
        return self._new_law(self._parameters)

    def _law(self, targets: Targets) -> BootstrapLaw:
        return self._parameters_law if targets is self._parameters else self._new_law(targets)

    def _new_law(self, targets: Targets) -> BootstrapLaw:
        law = BootstrapLaw(self._estimate, self._draws, targets, self._errors(targets))
        if law.undefined.mean(axis=0).max() >= 0.01:  # enough to move a critical value
            warn(report.undefined_note(law, targets.labels))
        return law

    def _by_draw(self, values: Array) -> pd.DataFrame:
        index = pd.RangeIndex(self.draws, name="draw")
        return pd.DataFrame(values, index=index, columns=list(self._parameters.labels), copy=True)

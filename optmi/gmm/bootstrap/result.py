"""A bootstrap of a GMM fit, as the user sees it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.errors import InputError, warn
from optmi.gmm.bootstrap import percentile, report
from optmi.gmm.bootstrap.blocks import Blocks, require_theory
from optmi.gmm.bootstrap.draws import METHODS, Draws, Job
from optmi.gmm.bootstrap.likelihood import Likelihood
from optmi.gmm.bootstrap.percentile import BootstrapLaw
from optmi.gmm.dependence.serial import Serial
from optmi.gmm.intervals.hypothesis import GMMTest
from optmi.gmm.intervals.studentised import Studentised
from optmi.gmm.intervals.targets import Targets
from optmi.gmm.minimisation.objective import Objective
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_KEPT_VARIANCES
from optmi.inputs.named import Named
from optmi.resampling.draws import Resampler
from optmi.resampling.parallel import Workers
from optmi.results.summary import Summary
from optmi.solvers import catalogue
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MANY_UNDEFINED = 0.01  # a share of draws without a t statistic that is enough to move a critical value


class GMMBootstrap(Studentised):
    """Percentile-t intervals and tests. ``GMMFit.bootstrap`` makes one.

    ``params`` and ``std_errors`` are the sample's, under ``cov_type``. The critical values are the
    quantiles of the resamples' t statistics: Lee (2013), (5.8) and (5.9). The draws are made once, when first needed.
    None is ever left out: ``counts`` and ``notes`` say what became of those that needed a rule of their own. With
    "brown-newey", the first question raises ``SolverError`` if no probabilities make the moments hold.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> def moments(w, theta):  # two measurements of one mean
        ...     return [w["first"] - theta["mu"], w["second"] - theta["mu"]]
        >>> first, second = np.random.default_rng(0).normal(2, 1, size=(2, 300))
        >>> fit = optmi.GMM(moments, {"first": first, "second": second}, {"mu": 0.0}).fit()
        >>> bootstrap = fit.bootstrap(method="hall-horowitz", draws=200, seed=0)
        >>> bootstrap.statistics.shape
        (200, 1)
        >>> round(bootstrap.test({"mu": 2}).critical_value, 2)
        1.72
        >>> round(bootstrap.j_test().pvalue, 2)
        0.76
    """

    _parameters_law: BootstrapLaw

    def __init__(
        self,
        fit: Studentised,
        method: str,
        resampler: Resampler,
        workers: Workers,
        block_length: int | None = None,
    ) -> None:
        super().__init__(fit._lazy)
        self._original = fit
        self._method = checks.choice("method", method, METHODS)
        self._resampler, self._workers, self._block_length = resampler, workers, block_length
        parameters = len(self._lazy.model.source.box.free)
        if resampler.draws * parameters**2 > MAX_KEPT_VARIANCES:
            raise InputError(
                f"{resampler.draws:,} draws of {parameters} parameters are past the limit, as each draw's covariance "
                f"is kept. Use draws={MAX_KEPT_VARIANCES // parameters**2} or fewer."
            )

    @property
    def method(self) -> str:
        """How the resamples are made: "mr", "hall-horowitz" or "brown-newey". See ``GMMFit.bootstrap``."""
        return self._method

    @property
    def draws(self) -> int:
        """The number of draws."""
        return self._resampler.draws

    @property
    def block_length(self) -> int | None:
        """The rows in one block, for a fit with a kernel. None for other fits, and if ``resamples`` were given."""
        return self._blocks.length if self._blocks and self._resampler.given is None else None

    @property
    def cov_type(self) -> str:
        """The variance that studentises. For "mr" it is the fit's, or Lee's for "adjusted"; else "conventional"."""
        return super().cov_type.replace("adjusted", "mr") if self._method == "mr" else "conventional"

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimate in each draw, a row each. It is NaN where no search found a minimum."""
        values = self._parameters.at(self._draws.points)[0]
        return self._by_draw(np.where(self._draws.unsolved[:, None], np.nan, values))

    @property
    def statistics(self) -> pd.DataFrame:
        """Each draw's estimate less the sample's, over the draw's own standard error: Lee's (5.8), a row each.

        One that is undefined is NaN, and counts as the most extreme.
        """
        return self._by_draw(self._parameters_law.ratios)

    @property
    def probabilities(self) -> pd.Series:
        """The probability with which a draw picks each row or cluster, in order. Only Brown-Newey's are unequal."""
        mass = self._likelihood.mass if self._method == "brown-newey" else np.ones(self._resampler.units)
        return pd.Series(mass / mass.sum(), name="probability")

    @property
    def counts(self) -> Named[int]:
        """The rows dropped, and the draws that needed a rule of their own, by name."""
        return Named(super().counts | report.counts(self._draws), "count")

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on how the result came about, and anything to be careful of."""
        found = [*super().notes, *self._fit._inference.on_lost(self._parameters)]
        found += report.on_rules(self._draws, self._estimate)
        found += report.on_statistics(self._parameters_law)
        if self._method == "mr" and self.cov_type == "conventional":
            found.append(report.NO_REFINEMENT)
        return tuple(found)

    @property
    def solves(self) -> SolveLog:
        """Which solver ran how often in the sample and the draws, and each failure."""
        both = super().solves + self._outcome[1]
        return both + self._likelihood.log if self._method == "brown-newey" else both

    def j_test(self, alpha: float = 0.05) -> GMMTest:
        """The J test of the moment conditions, with its critical value from the resamples' J statistics.

        That needs resamples in which the moments hold, as Hall and Horowitz's (1996) and Brown and Newey's (2002) are.

        Args:
            alpha: The level.

        Returns:
            The test, with the same statistic as the fit's. In an exactly identified model its p-value is NaN.

        Raises:
            InputError: If the method is "mr", or there are too few draws for ``alpha``.
        """
        if self._method == "mr":
            raise InputError(
                "The 'mr' bootstrap does not impose the moment conditions, so it cannot test them. Use "
                "fit.bootstrap(method='hall-horowitz').j_test(), or fit.j_test()."
            )
        if self._lazy.options.steps == 1:
            return self._efficient.j_test(alpha)
        source = self._lazy.model.source
        if not (df := len(source.names) - len(source.box.free)):
            return self._fit.j_test(alpha)
        limit = super().j_test(alpha)
        values = np.where(self._draws.failed, np.nan, self._draws.objectives)
        reference = percentile.simulated(limit.statistic, values, limit.alpha)
        name = BootstrapLaw.prefix + limit.method
        return self._result(limit.theta, name, limit.alpha, limit.statistic, reference, limit.null, df)

    def summary(self, alpha: float = 0.05, kind: str = "symmetric", *, targets: Any = None) -> Summary:
        """The table of estimates with bootstrap p-values and intervals, the fit's J test and the notes, for reading.

        Args:
            alpha: One minus the intervals' confidence level.
            kind: The kind of the intervals and of the p-values' tests, as for ``conf_int``.
            targets: Parameter names, or a mapping from a label to a function of ``theta``. By default all.

        Returns:
            Text that a notebook shows as HTML. Its ``as_latex()`` gives LaTeX.

        Raises:
            InputError: As ``conf_int`` does.
        """
        table = self.summary_frame(alpha, kind, targets=targets)
        shape = f"one-sided ({kind})" if kind in ("lower", "upper") else kind
        blocks = f" in blocks of {self.block_length:,} rows" if self.block_length else ""
        how = f" The p-values and the {shape} percentile-t intervals come from {self.draws:,} resamples{blocks}."
        return self._summary(table, alpha, f": {METHODS[self._method]} bootstrap", how)

    def plot(self, ax: "Axes | None" = None, *, target: Any = None, alpha: float = 0.05) -> "Axes":
        """Draw the bootstrap distribution of a t statistic beside the normal, with both critical values.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.
            target: A parameter's name or a function of ``theta``. By default the last parameter, which in a
                formula is an endogenous regressor's.
            alpha: The level of the critical values.

        Returns:
            The axes.

        Raises:
            InputError: If the target is unknown or fixed, or there are too few draws for ``alpha``.
        """
        found = self._one_target(self._estimate.moments.box.free[-1] if target is None else target)
        return report.plot_ratios(self._new_law(found), checks.level(alpha), ax)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """Your own copy of a Pyomo model behind this bootstrap, to read, change, solve or write to a file.

        Args:
            name: "criterion", which in a resample is (5.1) or (5.2) of Lee (2013); or "empirical-likelihood", for
                the Brown-Newey probabilities.
            **keywords: For "criterion": ``step``, from 1, by default the last; and ``draw``, from 0, for one of this
                bootstrap's resamples in place of the sample.

        Returns:
            The formulation, with the numbers and the start values of that solve.

        Raises:
            InputError: If the name, the step or the draw does not exist, or the model would be too large to build.
        """
        catalogue.check(catalogue.GMM, name, keywords)
        return self._criterion(**keywords) if name == "criterion" else self._likelihood.formulation()

    def __repr__(self) -> str:
        return str(self.summary(max(0.05, 1 / self.draws)))

    def _repr_html_(self) -> str:
        return self.summary(max(0.05, 1 / self.draws)).as_html()

    def _criterion(self, step: Any = None, draw: Any = None) -> Formulation:
        """The criterion of one step of one sample, with the start values that led to its minimum."""
        batch, path, whose = self._estimate.batch, self._estimate.path, "the sample"
        if draw is not None:
            if checks.integer("draw", draw, 0) >= self.draws:
                raise InputError(f"draw must be from 0 to {self.draws - 1}, not {draw}.")
            batch, path = self._job.steps(range(draw, draw + 1), SolveLog())
            whose = f"draw {draw} of the {self._method!r} bootstrap"
        last = len(path.steps)
        number = last if step is None else checks.integer("step", step)
        if number > last:
            raise InputError(f"step must be from 1 to {last} in {whose}, not {number}.")
        chosen, rows = path.steps[number - 1], float(batch.size[0])
        if chosen.unsolved[0]:
            whose += ", where no minimum was found and the start stands in for the estimate"
        objective = Objective(batch.moments, batch.mean(0), chosen.root[0])
        description = (
            f"Step {number} of {last} in {whose}. The objective is n times the criterion: "
            f"{rows * objective.value(chosen.points[0]):.10g} at the estimate"
        )
        description += ", which is the J statistic." if 1 < number == last else "."
        criterion = self._estimate.stepper.criterion
        return criterion.formulation(objective, chosen.starts[0], chosen.points[0], rows, description)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._estimate.moments, self._estimate.point, self._lazy.options.solver)

    @cached_property
    def _job(self) -> Job:
        require_theory(self._lazy, self._method)
        resampler = self._resampler
        if self._method == "brown-newey":
            resampler = resampler.tilted(self.probabilities.to_numpy())
        return Job(self._estimate, self._method, self.cov_type, resampler, self._blocks)

    @cached_property
    def _blocks(self) -> Blocks | None:
        dependence = self._estimate.batch.scheme.dependence
        return Blocks.of(dependence, self._block_length) if isinstance(dependence, Serial) else None

    @cached_property
    def _outcome(self) -> tuple[Draws, SolveLog]:
        self._lazy.model.functions.check()
        return self._job.run(self._workers)

    @property
    def _draws(self) -> Draws:
        return self._outcome[0]

    @cached_property
    def _efficient(self) -> "GMMBootstrap":
        return GMMBootstrap(
            self._fit._efficient, self._method, self._resampler, self._workers, self._block_length
        )

    @property
    def _fit(self) -> Studentised:
        return self._original

    def _errors(self, targets: Targets) -> Array:
        """A target that the fit gives no error gets none here."""
        return np.where(self._fit._inference.lost(targets.slopes), np.nan, super()._errors(targets))

    def _new_law(self, targets: Targets) -> BootstrapLaw:
        law = BootstrapLaw(self._estimate, self._draws, targets, self._errors(targets))
        if law.undefined.mean(axis=0).max() >= MANY_UNDEFINED:
            warn(report.on_undefined(law))
        return law

    def _by_draw(self, values: Array) -> pd.DataFrame:
        index = pd.RangeIndex(self.draws, name="draw")
        return pd.DataFrame(values, index=index, columns=list(self._parameters.labels), copy=True)

"""A GMM fit, as the user sees it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.gmm import sensitivity
from optmi.gmm.bootstrap.blocks import checked_length, require_theory
from optmi.gmm.bootstrap.result import GMMBootstrap
from optmi.gmm.dependence.serial import Serial
from optmi.gmm.estimation.first_stage import Strength
from optmi.gmm.estimation.steps import Steps
from optmi.gmm.intervals import summaries
from optmi.gmm.intervals.studentised import Studentised
from optmi.inputs import checks
from optmi.inputs.limits import MAX_DRAWS
from optmi.resampling.draws import Resampler
from optmi.resampling.parallel import Workers
from optmi.results import plots
from optmi.results.projection import Projection
from optmi.results.summary import Summary, percent
from optmi.solvers.formulation import Formulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from optmi.sensitivity import Sensitivity


class GMMFit(Studentised):
    """GMM estimates, with standard errors, intervals and tests. ``GMM.fit`` makes one.

    The estimate is made once, when it is first needed. So it is the first question that raises ``SolverError`` if the
    criterion has no minimum, or ``InputError`` if the moments jump, are collinear or do not identify the parameters.
    The source is Lee (2013), section 4.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> cost, tax, taste = np.random.default_rng(0).standard_normal((3, 300))
        >>> price = cost + tax + taste
        >>> data = {"sales": 5 - 2 * price + taste, "price": price, "cost": cost, "tax": tax}
        >>> fit = optmi.GMM.from_formula("sales ~ 1 + [price ~ cost + tax]", data).fit()
        >>> fit.summary_frame()[["estimate", "std_error", "lower", "upper"]].round(2)
                   estimate  std_error  lower  upper
        Intercept      4.98       0.05   4.88   5.08
        price         -1.96       0.04  -2.03  -1.88
        >>> fit.j_test().reject
        False
    """

    @property
    def steps(self) -> Steps:
        """The estimator that was asked for: 1, 2 or "iterate"."""
        return self._lazy.options.steps

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return len(self._estimate.path.steps)

    @property
    def bandwidth(self) -> float | None:
        """The kernel's bandwidth, whether it was given or automatic. None without a kernel."""
        dependence = self._estimate.batch.scheme.dependence
        return dependence.bandwidth if isinstance(dependence, Serial) else None

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, by name. It is of the kind ``cov_type``."""
        targets, names = self._parameters, list(self._parameters.labels)
        errors = self._errors(targets)
        known, found = np.flatnonzero(errors > 0), np.outer(errors, errors)
        if len(known):
            own = self._inference.covariance(targets.slopes[known])
            found[np.ix_(known, known)] *= own / np.sqrt(np.outer(own.diagonal(), own.diagonal()))
        return pd.DataFrame((found + found.T) / 2, index=names, columns=names)

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """Those of each parameter's t statistic. They are infinite under a textbook ``cov_type``, for the normal."""
        return self._series(self._parameters_law.freedom, "degrees_of_freedom")

    @property
    def weight_matrix(self) -> pd.DataFrame:
        """The last step's weight matrix, by moment. After the first step it is the inverse variance, Lee's (4.4)."""
        moments = self._estimate.moments
        root = self._estimate.path.steps[-1].root[0] @ moments.from_user
        return pd.DataFrame(root.T @ root, index=list(moments.names), columns=list(moments.names))

    @property
    def objective(self) -> float:
        """n times the last step's criterion at the estimate. After more than one step it is the J statistic."""
        return self._estimate.objective

    @property
    def on_boundary(self) -> tuple[str, ...]:
        """The parameters whose estimates lie on an end of their range, where the normal approximation fails."""
        return self._estimate.on_bound

    def bootstrap(
        self,
        *,
        method: str = "mr",
        draws: int = 1000,
        seed: int = 0,
        resamples: Any = None,
        block_length: int | None = None,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> GMMBootstrap:
        """The percentile-t bootstrap: estimate again in each resample, and take critical values from its t statistics.

        With clusters, it resamples clusters. With a kernel, it resamples circular blocks of one series, and each row
        brings its own lagged products. The source is Lee (2013), (5.1) to (5.9).

        Args:
            method: "mr" is Lee's, which does not recentre and holds under misspecification. "hall-horowitz"
                recentres the moments, and "brown-newey" draws with probabilities under which they hold.
            draws: The number of resamples.
            seed: Fixes the result, whatever ``n_jobs`` is.
            resamples: A (draws, n) array of row or cluster indices that replaces the generator.
            block_length: For a fit with a kernel, the rows in a block. By default twice the bandwidth, or the cube
                root of the number of rows if that is more.
            n_jobs: The number of worker processes, or -1 for every core.
            progress: Whether long work shows a progress bar.

        Returns:
            A result with the same intervals and tests as this fit. Its draws are made when they are first needed.

        Raises:
            InputError: If an argument is not valid, or if there are too many draws to keep each one's covariance.
                Also where no resampling mimics the sample: with two-way clusters, a kernel in a panel or with absorbed
                effects, or absorbed effects whose groups are short and cross the clusters.

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> x, u = np.random.default_rng(0).exponential(size=(2, 100))
            >>> fit = optmi.GMM.from_formula("y ~ 1 + x", {"y": 2 * x + u, "x": x}).fit()
            >>> fit.bootstrap(draws=200, seed=0).conf_int(0.10, "equal-tailed").round(2)
                       lower  upper
            Intercept   0.91   1.36
            x           1.84   2.12
        """
        units = self._lazy.model.units
        resampler = Resampler.parse(units.count, draws, seed, resamples, units.kind)
        length = checked_length(self._lazy, resampler, block_length)
        require_theory(self._lazy, method)
        return GMMBootstrap(self, method, resampler, Workers(n_jobs, progress), length)

    def first_stage(self) -> pd.DataFrame:
        """How strongly the excluded instruments move each endogenous regressor of a formula.

        With one such regressor, the statistic is Montiel Olea and Pflueger's (2013) effective F. Its threshold is their
        simplified 5% critical value, for a bias of 2SLS of 10% of the worst case. With several, it is Sanderson and
        Windmeijer's (2016) conditional F, and the threshold is 10. Both use the fit's weights, clusters and kernel.

        Returns:
            A row for each endogenous regressor. ``partial_r2`` is the share that the excluded instruments explain of
            what the other regressors leave. ``weak`` says that ``statistic`` does not exceed ``threshold``.

        Raises:
            InputError: If the model has no formula.
        """
        if self._lazy.model.formula is None:
            raise InputError("Only a model from a formula has a first stage. Use GMM.from_formula.")
        strengths = self._estimate.strengths
        table = pd.DataFrame(list(strengths.values()), list(strengths), Strength._fields, dtype=float)
        return table.drop(columns="bias").assign(
            weak=np.array([each.weak for each in strengths.values()], dtype=bool)
        )

    def anderson_rubin(self, alpha: float = 0.05) -> Projection:
        """The values of a formula's endogenous coefficients that Anderson and Rubin's (1949) test does not reject.

        The test asks whether the excluded instruments move the residual at that value. It keeps its level however weak
        they are, with the fit's weights, clusters, kernel and absorbed effects, and it assumes that they are valid.

        Args:
            alpha: The level.

        Returns:
            Each one's least and greatest value, which are infinite if the instruments may be irrelevant. It is
            ``empty`` if the data reject the instruments. For one coefficient the ends are exact, and ``region.pieces``
            shows any gaps. For several they come from a local search, and take no account of ``bounds``.

        Raises:
            InputError: Unless the model is a formula with a free endogenous coefficient.

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> z, u, v = np.random.default_rng(0).standard_normal((3, 300))
            >>> data = {"y": 0.3 * z + 2 * u + v, "e": 0.3 * z + u + v, "z": z}
            >>> optmi.GMM.from_formula("y ~ 1 + [e ~ z]", data).fit().anderson_rubin().conf_int().round(2)
               lower  upper
            e   0.71    1.3
        """
        alpha = checks.level(alpha)
        if not self._estimate.strengths:
            raise InputError(
                "The Anderson-Rubin set is for a formula with instruments, as in 'y ~ 1 + [e ~ z]'."
            )
        return self._inference.anderson_rubin.projection(alpha)

    def sensitivity(self, target: Any, *, solver: Any = "auto") -> "Sensitivity":
        """Hand this fit to Armstrong and Kolesár's (2019) analysis, for moments that may hold only approximately.

        It gets the moments' means and Jacobian at the estimate, and the variance that the efficient step inverts. So
        with no doubt at all, it gives that step's estimate. Under the default ``cov_type`` its intervals and its J test
        allow for that variance's noise, and under the others it gives the conventional interval.

        Args:
            target: A parameter's name, or a function of ``theta``.
            solver: The solver of the sensitivity analysis.

        Returns:
            The analysis of that target. Pass its ``optimal`` a set that says how far the moments may be from zero.

        Raises:
            InputError: If the target is unknown or fixed, or rests on one cluster or row; if the estimate lies on a
                bound; or if an overidentified model's variance is singular.
        """
        return sensitivity.analysis(self, self._one_target(target), solver)

    def invalid_instruments(self, suspect: str | Iterable[str], *, standardize: bool = False) -> pd.DataFrame:
        """How direct effects of some instruments on the outcome would move the moments: the matrix B of a set.

        This is ``optmi.invalid_instruments`` on a formula's own rows, weights and dummies, after Armstrong and Kolesár
        (2019). Root n is inside B, so a set's bound is on the direct effects, in the data's own units.

        Args:
            suspect: The excluded instruments that may also enter the outcome's equation. A term such as
                ``C(region):z`` stands for all its columns.
            standardize: Bound the effect of one standard deviation of each, in place of one unit.

        Returns:
            Root n times the mean product of each instrument, a row each, with each suspect, a column each.

        Raises:
            InputError: If the model has no formula, a suspect is unknown, or one to be standardised is constant.
        """
        return sensitivity.invalid_instruments(self._lazy.model.moments, suspect, standardize)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """Your own copy of a Pyomo model behind this fit, to read, change, solve or write to a file.

        Args:
            name: "criterion", which is (4.2) or (4.3) of Lee (2013); or "empirical-likelihood", for the Brown-Newey
                probabilities.
            **keywords: For "criterion": ``step``, from 1, by default the last; and ``draw``, from 0, for a
                resample of ``bootstrap()`` in place of the sample. For the draws of another method or seed,
                call ``formulation`` on that bootstrap.

        Returns:
            The formulation, with the numbers and the start values of that solve.

        Raises:
            InputError: If the name, the step or the draw does not exist, or the model would be too large to build.
        """
        draw = keywords.get("draw")
        last = 0 if draw is None else checks.integer("draw", draw, 0, MAX_DRAWS - 1)
        resampler = Resampler.parse(self._lazy.model.units.count, max(last + 1, 2), seed=0)
        return GMMBootstrap(self, "mr", resampler, Workers()).formulation(name, **keywords)

    def summary(self, alpha: float = 0.05, *, targets: Any = None) -> Summary:
        """The table of estimates, the J test, a formula's first stage and the notes, for reading.

        Args:
            alpha: One minus the intervals' confidence level.
            targets: Parameter names, or a mapping from a label to a function of ``theta``. By default all.

        Returns:
            Text that a notebook shows as HTML. Its ``as_latex()`` gives LaTeX.

        Raises:
            InputError: As ``conf_int`` does.
        """
        return self._summary(self.summary_frame(alpha, targets=targets), alpha)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05, targets: Any = None) -> "Axes":
        """Draw the estimates with their intervals.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.
            alpha: One minus the confidence level.
            targets: Parameter names, or a mapping from a label to a function of ``theta``. By default all.

        Returns:
            The axes.

        Raises:
            InputError: As ``conf_int`` does.
        """
        table = self.summary_frame(alpha, targets=targets)
        return plots.intervals({f"{summaries.title(self._estimate)} {percent(alpha)}": table}, ax)

"""``AsymptoticTest``: the means to compare tests for one correlation matrix, section 5 of Andrews and Jia (2008)."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import math
from collections.abc import Callable
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optmi.errors import InputError
from optmi.inequalities.rms import limit
from optmi.inequalities.rms import selection as rules
from optmi.inequalities.rms.tuning import Tuning
from optmi.inequalities.statistics import correlations
from optmi.inequalities.statistics.program import QLRProgram
from optmi.inequalities.statistics.registry import statistic_named
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_DRAWS, MAX_SIMULATED_INEQUALITIES
from optmi.resampling.parallel import one_thread
from optmi.results import plots
from optmi.results.summary import Result, Summary
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class AsymptoticTest(Result):
    """A test of moment inequalities in large samples: its size, size correction and local power.

    The moments' t values are normal, with this correlation matrix and the mean ``mu``. An inequality holds if its
    ``mu`` is at least 0. Nothing is simulated until a question is asked. Use it to choose among tests before you
    run one. The equations, and Table I, are those of Andrews and Jia (2008), sections 4 to 6.

    Args:
        correlation: The moments' correlation matrix, as an array or a frame. At most 10 are inequalities.
        method: "rms" for refined moment selection, or "pa" for the plug-in test, which selects nothing.
        statistic: "qlr", "aqlr", "mmm", "max" or "summax".
        selection: "t", "shrink", "threshold", "mmsc", or a function of the slackness, as in ``fit.test``.
        kappa: The threshold of selection. Table I's by default.
        eta: What is added to the critical value. By default Table I's where it applies, and otherwise
            ``size_correction``. "simulated" always takes the latter, and 0 with a ``kappa`` gives GMS.
        alpha: The level.
        equalities: How many of the moments, at the end, are equalities.
        draws: The number of normal draws. Up to 40,000 by default, and fewer where each costs more.
        seed: Fixes every result. Tests with one seed and one number of draws share them.

    Raises:
        InputError: If the matrix is not one of correlations, or is singular under "qlr"; if there are more than 10
            inequalities; or if an option is not valid or does not suit the method.

    Examples:
        Selection gains power when the other moment is slack.

        >>> import optmi
        >>> for method in ("rms", "pa"):
        ...     test = optmi.AsymptoticTest([[1, 0], [0, 1]], method=method)
        ...     print(method, f"size {test.size:.2f}, power {test.power([-2.5, 5]):.2f}")
        rms size 0.05, power 0.79
        pa size 0.05, power 0.67
    """

    def __init__(
        self,
        correlation: ArrayLike,
        *,
        method: str = "rms",
        statistic: str = "qlr",
        selection: str | Callable[[Array], Array] = "t",
        kappa: float | None = None,
        eta: float | str | None = None,
        alpha: float = 0.05,
        equalities: int = 0,
        draws: int | None = None,
        seed: int = 0,
    ) -> None:
        self._correlation, self._names = _read_correlation(correlation)
        k, alpha, seed = len(self._names), checks.level(alpha), checks.integer("seed", seed, 0)
        self._equalities = checks.integer("equalities", equalities, 0, k)
        p = k - self._equalities
        if p > MAX_SIMULATED_INEQUALITIES:
            raise InputError(
                f"The size is the worst case over every set of binding inequalities, so {p:,} are past the limit "
                f"of {MAX_SIMULATED_INEQUALITIES}. Use a part of the matrix."
            )
        self._method = checks.choice("method", method, ("rms", "pa"))
        chosen = statistic_named(statistic)
        rules.check(selection := rules.fixed(selection), p)
        if method == "pa" and (selection != "t" or kappa is not None or eta is not None):
            raise InputError(
                "pa selects no moments, so it takes no selection, kappa or eta. Use method='rms'."
            )
        if chosen.needs_full_rank:
            self._refuse_collinear("Use statistic='aqlr', or remove a moment that is redundant.")
        if isinstance(eta, str):
            checks.choice("eta", eta, ("simulated",))
        elif eta is not None and checks.number("eta", eta) < 0:
            raise InputError(f"eta must be at least 0, not {eta!r}.")
        kappa = None if kappa is None else checks.positive("kappa", kappa)
        if draws is None:
            draws = limit.usual_draws(p, selection, alpha)
        checks.enough_draws(checks.integer("draws", draws, 2, MAX_DRAWS), alpha)
        tuning = Tuning(p, self._equalities, chosen, selection, kappa, alpha, seed)
        kappa = math.inf if method == "pa" else tuning.kappa(self._correlation)
        if eta is None and (math.isinf(kappa) or not tuning.departures(self._correlation)):
            eta = 0.0 if method == "pa" else tuning.eta(self._correlation)
        self._eta = None if eta is None or isinstance(eta, str) else float(eta)
        self._limit = limit.Limit(
            self._correlation, self._equalities, chosen, selection, kappa, alpha, int(draws), seed
        )

    @property
    def kappa(self) -> float:
        """The t value above which a moment counts as slack. It is inf if nothing is selected."""
        return self._limit.kappa

    @property
    def eta(self) -> float:
        """What this test adds to its critical value. For ``max`` it is on the squared scale."""
        return self.size_correction if self._eta is None else self._eta

    @property
    def size_correction(self) -> float:
        """The least eta at which the size is at most alpha, (4.13)."""
        with one_thread():
            return self._limit.eta

    @cached_property
    def size(self) -> float:
        """The largest probability of rejecting a true null, with each inequality binding or infinitely slack."""
        with one_thread():
            return float(self._limit.null_rejections(self.eta).max())

    def power(self, mu: ArrayLike) -> Any:
        """The probability of rejecting when the t values have the means ``mu``: (5.6).

        Args:
            mu: The t values' means, in the matrix's order, or a row for each of several alternatives. An
                inequality's may be inf.

        Returns:
            A number, or an array with one for each row.

        Raises:
            InputError: If ``mu`` has the wrong shape, or holds NaN or any other infinity.
        """
        eta = self.eta
        return self._for_each(mu, lambda row: self._limit.power(row, eta))

    def average_power(self, mu: ArrayLike) -> float:
        """The mean of ``power`` over several alternatives: (5.7).

        Args:
            mu: The t values' means, in the matrix's order, or a row for each of several alternatives. An
                inequality's may be inf.

        Returns:
            The mean over the rows.

        Raises:
            InputError: If ``mu`` has the wrong shape, or holds NaN or any other infinity.
        """
        return float(np.mean(self.power(mu)))

    def power_envelope(self, mu: ArrayLike) -> Any:
        """The power of the best test against this ``mu`` alone, which no test of the level exceeds: section 5.4.

        Args:
            mu: The t values' means, in the matrix's order, or a row for each of several alternatives. An
                inequality's may be inf.

        Returns:
            A number, or an array with one for each row.

        Raises:
            InputError: If the correlation matrix is singular, or ``power`` would refuse ``mu``.
        """
        self._refuse_collinear("The power envelope needs its inverse. Remove a moment that is redundant.")
        qlr, normal = QLRProgram(self._names, self._equalities), NormalDist()

        def envelope(row: Array) -> float:
            kept = np.flatnonzero(np.isfinite(row))
            distance = qlr(row[kept, None], self._correlation[np.ix_(kept, kept)][None], kept, SolveLog())[0]
            return normal.cdf(math.sqrt(distance) + normal.inv_cdf(self._limit.alpha))

        return self._for_each(mu, envelope)

    def summary(self) -> Summary:
        """The test's tuning and its size."""
        test = self._limit
        numbers = {
            "kappa": self.kappa,
            "eta": self.eta,
            "size": self.size,
            "size correction": self.size_correction,
        }
        selects = f" and {rules.describe(test.rule)}" if math.isfinite(self.kappa) else ""
        equalities = f" and {self._equalities} equalities" if self._equalities else ""
        return Summary(
            f"Asymptotic {self._method.upper()} test",
            [
                f"The statistic {test.statistic.name!r}{selects}, for {test.p} inequalities{equalities}, at the "
                f"{100 * test.alpha:.6g}% level.",
                pd.DataFrame(numbers, index=[self._method.upper()]),
                f"Based on {test.draws:,} draws. The size is the worst case over the sets of binding inequalities.",
            ],
        )

    def __repr__(self) -> str:
        test = self._limit
        return (
            f"AsymptoticTest({test.k} moments, method={self._method!r}, statistic={test.statistic.name!r}, "
            f"kappa={self.kappa:g}, alpha={test.alpha:g})"
        )

    def plot(self, ax: Axes | None = None, *, mu: ArrayLike | None = None) -> Axes:
        """Power as the first moment is violated by more and more. Pass the same ``ax`` to compare tests.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.
            mu: The means from which the first one is lowered. All are 0 by default.

        Returns:
            The axes. The first test drawn on them adds the power envelope.
        """
        violations, test = np.linspace(0, 5, 21), self._limit
        start = np.zeros(test.k) if mu is None else self._read_mu(mu).reshape(-1, test.k)[0]
        path = start - np.outer(violations, np.arange(test.k) == 0)
        ax = plots.axes(ax)
        if not ax.lines and np.linalg.eigvalsh(self._correlation)[0] >= correlations.SINGULAR:
            ax.plot(violations, self.power_envelope(path), "k--", linewidth=1, label="Power envelope")
        ax.plot(violations, self.power(path), label=f"{self._method.upper()}, {test.statistic.name.upper()}")
        ax.set(xlabel=f"Fall in the t value of {plots.plain(self._names[0])}", ylabel="Power", ylim=(0, 1.02))
        ax.legend(frameon=False)
        return ax

    def _for_each(self, mu: ArrayLike, value: Callable[[Array], float]) -> Any:
        means = self._read_mu(mu)
        with one_thread():
            return value(means) if means.ndim == 1 else np.array([value(row) for row in means])

    def _read_mu(self, mu: Any) -> Array:
        k, labels = len(self._names), mu.index if isinstance(mu, pd.Series) else getattr(mu, "columns", ())
        if sorted(map(str, labels)) == sorted(self._names):
            mu = mu[sorted(labels, key=lambda label: self._names.index(str(label)))]
        means = _numbers("mu", mu)
        if means.ndim not in (1, 2) or means.shape[-1] != k or not means.size:
            raise InputError(f"mu must have {k} values, or rows of {k}, not the shape {means.shape}.")
        if not (np.isfinite(means) | (np.isposinf(means) & (np.arange(k) < k - self._equalities))).all():
            raise InputError("mu must be finite, or inf for an inequality that is far from binding.")
        return means

    def _refuse_collinear(self, remedy: str) -> None:
        if np.linalg.eigvalsh(self._correlation)[0] < correlations.SINGULAR:
            names = checks.listing(correlations.collinear(self._correlation, self._names))
            raise InputError(
                f"The moments {names} are collinear, so the correlation matrix is singular. {remedy}"
            )


def _numbers(name: str, values: Any) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def _read_correlation(correlation: Any) -> tuple[Array, tuple[str, ...]]:
    matrix = _numbers("correlation", correlation)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"correlation must be a square matrix, not of shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise InputError("correlation holds NaN or inf. A constant moment has no correlation: remove it.")
    if np.abs(matrix.diagonal() - 1).max() > 1e-6 or np.abs(matrix - matrix.T).max() > 1e-6:
        raise InputError(
            "correlation must be symmetric with ones on its diagonal. "
            "Divide a variance matrix's rows and columns by the standard deviations."
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-6:
        raise InputError(
            f"No moments have these correlations: the matrix has the negative eigenvalue {least:.3g}."
        )
    names = tuple(map(str, getattr(correlation, "columns", ())))
    return matrix, names if len(set(names)) == len(matrix) else tuple(
        f"moment {j}" for j in range(len(matrix))
    )

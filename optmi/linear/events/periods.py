"""An event study's estimates, checked: the earlier periods, oldest first, then the later ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from optmi.errors import InputError
from optmi.inputs import checks, labels
from optmi.inputs.checks import Array
from optmi.inputs.clusters import count, stretch
from optmi.inputs.labels import Names
from optmi.inputs.limits import MAX_PERIODS
from optmi.linear.events import times
from optmi.linear.geometry.lines import Span
from optmi.linear.system import NOISELESS, System, root_of


@dataclass(frozen=True, eq=False)
class Periods:
    """``E[estimates] = trend + (0, effects)``, and the target is ``weights @ effects``.

    Attributes:
        root: Times its transpose, the variance.
        before: The number of earlier periods. The reference period follows them, and is left out.
        clusters: How many the variance was estimated from. Infinite if it is taken as known.
        ticks: Each period as a plot names it, the reference among them.
    """

    names: Names
    estimates: Array
    root: Array
    before: int
    weights: Array
    clusters: float
    ticks: list[str]

    @classmethod
    def read(
        cls, estimates: Any, variance: Any, pre_periods: Any, target: Any, periods: Any, clusters: Any
    ) -> "Periods":
        """Check the user's arguments."""
        before, when = checks.integer("pre_periods", pre_periods, 0), None
        if periods is not None:
            estimates, variance, when, shown = _chosen(estimates, variance, periods)
        means = _means(estimates)
        size = len(means.values)
        if size > MAX_PERIODS:
            raise InputError(
                f"estimates has {size:,} periods, past the limit of {MAX_PERIODS}. Use a shorter window."
            )
        if not 0 < before < size:
            raise InputError(
                f"There are too few periods: pre_periods={before}, of {size} estimates. An event study needs at least "
                "one period before the reference period and one after it."
            )
        spread = labels.read("variance", variance, 2)
        names = labels.names_of("period", size, means.axes[0], *spread.axes, owner="estimates")
        root, values = root_of(spread, ("period", names)), means.aligned(("period", names))
        _check_omitted(names, (values == 0) & ~root.any(axis=1), before)
        if when is None and labels.is_named(names):
            when = times.shown(names, before)
            shown = when.tolist() if isinstance(names[0], str) else list(names)
        if when is None:  # arrays count their periods from the first of treatment
            shown = [*range(-before - 1, -1), *range(size - before)]
        else:
            times.require_even(when, names, before)
        later = names[before:] if labels.is_named(names) else tuple(range(size - before))
        weights = _weights(target, later, shown[before:])
        return cls(names, values, root, before, weights, count(clusters, 4), _ticks(shown, before))

    @property
    def freedom(self) -> float:
        """The variance's degrees of freedom. The means of the treated and of the controls take one each."""
        return self.clusters - 2

    @property
    def estimate(self) -> float:
        """The target's estimate under parallel trends."""
        return float(self.weights @ self.estimates[self.before :])

    @property
    def std_error(self) -> float:
        """Its standard error."""
        return float(np.linalg.norm(self.weights @ self.root[self.before :]))

    def critical(self, alpha: float) -> float:
        """That of a two-sided t test."""
        return -float(ndtri(alpha / 2)) * stretch(self.freedom, alpha / 2)

    def usual(self, alpha: float) -> Span:
        """The usual interval, which assumes parallel trends."""
        reach = self.critical(alpha) * self.std_error
        return self.estimate - reach, self.estimate + reach

    def differences(self, order: int) -> Array:
        """The matrix that takes differences of the trend, with the reference period's 0 put back."""
        return np.delete(np.diff(np.eye(len(self.names) + 1), order, axis=0), self.before, axis=1)

    @property
    def timeline(self) -> list[str]:
        """Every period's name in order, the reference among them."""
        names = [str(name) for name in self.names]
        return [*names[: self.before], "the reference", *names[self.before :]]

    def system(self, rows: Names, A: Array, limit: Array) -> System:
        """The inequalities ``A trend <= limit``. The effects but the one with the most weight are the nuisance."""
        later, main = A[:, self.before :], int(np.abs(self.weights).argmax())
        target = -later[:, main] / self.weights[main]
        nuisance = np.delete(-later - np.outer(target, self.weights), main, axis=1)
        columns = tuple(name for at, name in enumerate(self.names[self.before :]) if at != main)
        root = A @ self.root
        cancelled = np.linalg.norm(root, axis=1) <= NOISELESS**2 * np.abs(A) @ np.linalg.norm(
            self.root, axis=1
        )
        root[cancelled] = 0.0
        return System.of(rows, limit - A @ self.estimates, root, target, columns, nuisance, self.freedom)


def _means(estimates: Any, finite: bool = True) -> labels.Labelled:
    means = labels.read("estimates", estimates, 1, finite)
    if (index := means.axes[0]) and not labels.is_named(index):
        raise InputError(
            f"The index of estimates holds row numbers out of order, as after a sort: {checks.listing(index)}. Index "
            "it by period, or pass arrays, with estimates and variance both in order of time."
        )
    return means


def _chosen(estimates: Any, variance: Any, periods: Any) -> tuple[pd.Series, Array, Array, list[Any]]:
    """The estimates that ``periods`` names, their variance, times and periods. The others may be missing."""
    means = _means(estimates, finite=False)
    spread = labels.read("variance", variance, 2, finite=False).with_one_header()
    names = labels.names_of("estimate", len(means.values), means.axes[0], *spread.axes, owner="estimates")
    (kept, when, given), over = times.stated(periods, names), ("estimate", names)
    index = pd.Index(names, tupleize_cols=False)[kept] if labels.is_named(names) else None
    matrix = spread.aligned(over, over, owner="estimates")
    return pd.Series(means.aligned(over)[kept], index), matrix[np.ix_(kept, kept)], when, given


def _ticks(shown: list[Any], before: int) -> list[str]:
    if isinstance(shown[0], int | float | np.number):
        middle = (shown[before - 1] + shown[before]) / 2
        return [f"{each + 0:.10g}" for each in (*shown[:before], middle, *shown[before:])]
    ticks = [str(each).removesuffix(" 00:00:00") for each in shown]
    return [*ticks[:before], "reference", *ticks[before:]]


def _weights(target: Any, later: Names, periods: list[Any]) -> Array:
    """A mapping may name a later period by its time or by its label."""
    if target is None:
        return np.eye(len(later))[0]
    if isinstance(target, str):
        checks.choice("target", target, ["mean"])
        return np.full(len(later), 1 / len(later))
    given = labels.read("target", target, 1)
    if isinstance(target, Mapping) or (given.axes[0] and labels.is_named(given.axes[0])):
        places = {key: at for keys in (later, periods) for at, key in enumerate(keys)}
        weights = np.zeros(len(later))
        for key, weight in zip(given.axes[0] or range(len(target)), given.values):
            if key not in places:
                raise checks.unknown(
                    "period after the reference", key, later if isinstance(key, str) else periods
                )
            weights[places[key]] += weight
    else:
        weights = given.aligned(("later period", later), owner="the study")
    if not weights.any():
        raise InputError("target is all zeros. Give some period after the reference a weight.")
    return weights


def _check_omitted(names: Names, omitted: NDArray[np.bool_], before: int) -> None:
    """A regression reports its reference period, and any that it dropped as collinear, as 0 with no variance.

    An outcome that is the same for everyone until some time does too, but in every period up to then.
    """
    if not omitted.any() or (
        before > 1 and omitted[: max(omitted.sum(), before)].all() and not omitted.all()
    ):
        return
    raise InputError(
        f"The period {names[omitted.argmax()]!r} has an estimate of 0 and no variance, as one that the regression "
        "omitted would. If it is the reference period, leave it out of estimates, variance and pre_periods. If it "
        "was dropped as collinear, refit so that only the last period before treatment is omitted. If it is "
        "exactly 0, give it a negligible variance."
    )

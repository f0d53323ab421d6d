"""An event study's estimates, checked: the earlier periods, oldest first, then the later ones."""

import datetime
import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from optmi.errors import InputError, warn
from optmi.inputs import checks, labels
from optmi.inputs.checks import Array
from optmi.inputs.labels import Names
from optmi.inputs.limits import MAX_PERIODS
from optmi.linear.geometry.lines import Span
from optmi.linear.system import NOISELESS, System, root_of

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


@dataclass(frozen=True, eq=False)
class Periods:
    """``E[estimates] = trend + (0, effects)``, and the target is ``weights @ effects``.

    Attributes:
        root: Times its transpose, the variance.
        before: The number of earlier periods. The reference period follows them, and is left out.
    """

    names: Names
    estimates: Array
    root: Array
    before: int
    weights: Array

    @classmethod
    def read(cls, estimates: Any, variance: Any, pre_periods: Any, target: Any) -> "Periods":
        """Check the user's arguments."""
        means = labels.read("estimates", estimates, 1)
        size, before = len(means.values), checks.integer("pre_periods", pre_periods, 0)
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
        if labels.is_named(names):
            _check_times(names, before)
        later = names[before:] if labels.is_named(names) else tuple(range(size - before))
        return cls(names, values, root, before, _weights(target, later))

    @property
    def estimate(self) -> float:
        """The target's estimate under parallel trends."""
        return float(self.weights @ self.estimates[self.before :])

    @property
    def std_error(self) -> float:
        """Its standard error."""
        return float(np.linalg.norm(self.weights @ self.root[self.before :]))

    def usual(self, alpha: float) -> Span:
        """The usual interval, which assumes parallel trends."""
        reach = -float(ndtri(alpha / 2)) * self.std_error
        return self.estimate - reach, self.estimate + reach

    def differences(self, order: int) -> Array:
        """The matrix that takes differences of the trend, with the reference period's 0 put back."""
        return np.delete(np.diff(np.eye(len(self.names) + 1), order, axis=0), self.before, axis=1)

    @property
    def timeline(self) -> list[str]:
        """Every period's name in order, the reference among them."""
        names = [str(name) for name in self.names]
        return [*names[: self.before], "the reference", *names[self.before :]]

    def system(self, rows: Names, A: Array, limit: float) -> System:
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
        return System.of(rows, limit - A @ self.estimates, root, target, columns, nuisance)


def _weights(target: Any, later: Names) -> Array:
    if target is None:
        return np.eye(len(later))[0]
    given = labels.read("target", target, 1)
    weights = given.aligned(("later period", later), owner="the study")
    if not weights.any():
        raise InputError("target is all zeros. Give some period after the reference a weight.")
    return weights


def _check_omitted(names: Names, omitted: NDArray[np.bool_], before: int) -> None:
    """A regression reports its reference period, and any that it dropped as collinear, as 0 with no variance."""
    for at in (before - 1, before):
        if omitted[at]:
            raise InputError(
                f"The period {names[at]!r} has an estimate of 0 and no variance, as the reference period would. "
                "Leave that period out of estimates, variance and pre_periods."
            )
    if omitted.any():
        warn(
            f"The period {names[omitted.argmax()]!r} has an estimate of 0 and no variance, so it is taken to be "
            "exactly 0. If the regression omitted it, the interval is wrong: the only omitted period must be the "
            "last before treatment."
        )


def _check_times(names: Names, before: int) -> None:
    """Where the labels tell the time, hold them to the order and the spacing that the restrictions assume."""
    certain = _times_of(names)
    times = _times_in(names) if certain is None else certain
    if times is None:
        return
    steps = np.diff(times)
    doubled = np.isclose(steps, 2 * steps.min())
    even = (doubled | np.isclose(steps, steps.min())).all() and doubled.sum() <= 1
    if (steps <= 0).any():
        at = int((steps <= 0).argmax())
        fault = (
            f"The periods are out of order: {names[at]!r} comes before {names[at + 1]!r}. Sort them by time."
        )
    elif even and doubled.any() and not doubled[before - 1]:
        at = int(doubled.argmax())
        fault = (
            f"pre_periods={before}, but the labels skip a period after {names[at]!r}. If that is the reference "
            f"period, use pre_periods={at + 1}. If not, pass arrays without labels."
        )
    else:
        if not even:
            warn("The periods' labels are not evenly spaced. The restriction treats each step as one period.")
        elif not doubled.any() and len(steps) > 1 and times[0] not in (0, 1):  # from there, they only count
            warn(
                f"The labels skip no period between {names[before - 1]!r} and {names[before]!r}, where the reference "
                "period should be. If the regression's reference is another, such as its first period, the interval "
                "is wrong: refit with the last period before treatment as the reference."
            )
        return
    if certain is not None:
        raise InputError(fault)
    warn(fault)  # a number inside a name may be something other than a time


def _times_of(names: Names) -> Array | None:
    """Numbers, dates or pandas periods, on a scale where equal steps are equal. None for any other labels."""
    if all(isinstance(name, numbers.Real) for name in names):
        return np.array(names, float)
    if all(isinstance(name, pd.Period) and name.freq == names[0].freq for name in names):
        return np.array([name.ordinal for name in names], float)
    if not all(isinstance(name, datetime.date | np.datetime64) for name in names):
        return None
    dates = pd.DatetimeIndex([pd.Timestamp(name).tz_localize(None) for name in names])
    months = 12 * dates.year + dates.month
    if months.is_unique and (dates.day.nunique() == 1 or dates.is_month_end.all()):
        return np.array(months, float)
    return np.array((dates - pd.Timestamp(0)) / pd.Timedelta(days=1), float)


def _times_in(names: Names) -> Array | None:
    """The one number in which names such as "time::-3" differ, or None."""
    texts = [str(name) for name in names]
    if len({_NUMBER.sub("#", text) for text in texts}) > 1:
        return None
    found = np.array([_NUMBER.findall(text) for text in texts], float)
    varying = found[:, np.ptp(found, axis=0) > 0]
    if varying.shape[1] != 1:
        return None
    # A dash in every name, as in "year-2004", is a hyphen.
    return -varying[:, 0] if np.signbit(varying).all() else varying[:, 0]

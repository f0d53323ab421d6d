"""An event study's estimates, checked: the earlier periods, oldest first, then the later ones."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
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
        for at in (before - 1, before):
            if values[at] == 0 and not root[at].any():
                raise InputError(
                    f"The period {names[at]!r} has an estimate of 0 and no variance, as the reference period would. "
                    "Leave that period out of estimates, variance and pre_periods."
                )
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


def _check_times(names: Names, before: int) -> None:
    """Where the labels tell the time, hold them to the order and the spacing that the restrictions assume."""
    numeric = all(isinstance(name, numbers.Real) for name in names)
    times = np.array(names, float) if numeric else _times_in(names)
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
        return
    if numeric:
        raise InputError(fault)
    warn(fault)  # a number inside a name may be something other than a time


def _times_in(names: Names) -> Array | None:
    """The one number in which names such as "time::-3" differ, or None."""
    texts = [str(name) for name in names]
    if len({_NUMBER.sub("#", text) for text in texts}) > 1:
        return None
    found = np.array([_NUMBER.findall(text) for text in texts], float)
    varying = found[:, np.ptp(found, axis=0) > 0]
    return varying[:, 0] if varying.shape[1] == 1 else None

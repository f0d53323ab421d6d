"""Which period each estimate of an event study belongs to: as ``periods`` states it, or as its label shows."""

import datetime
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.labels import Names

_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")
_STATE = (
    "Say which period each is, as in periods={'before': -2, 'after': 0}. Labels that periods does not name, such as "
    "those of controls, are left out."
)


def stated(periods: Any, names: Names) -> tuple[list[int], Array, list[Any]]:
    """The places of the estimates that ``periods`` names, in order of time, their times, and their periods as given."""
    if isinstance(periods, pd.Series | Mapping):
        given = dict(periods)
    elif np.ndim(periods) == 1 and len(periods) == len(names):
        given = dict(zip(names, periods))
    else:
        raise InputError(
            f"periods must be a mapping from a label to its period, or a list with one for each of the {len(names)} "
            "estimates."
        )
    for name in given:
        if name not in names:
            raise checks.unknown("label", name, names)
    times = _times_of(list(given.values()))
    if times is None or not times.size or not np.isfinite(times).all():
        raise InputError(
            "periods must hold numbers, dates or pandas periods, all of one kind and none missing."
        )
    places = np.array([names.index(name) for name in given], dtype=int)
    return places[times.argsort()].tolist(), np.sort(times), sorted(given.values())


def shown(names: Names, before: int) -> Array:
    """The times that the labels show."""
    times = _times_of(names)
    times = _times_in(names, before) if times is None else times
    if times is None:
        raise InputError(
            f"The labels of estimates do not show {before} periods before the reference and {len(names) - before} "
            f"after it, one to each: {checks.listing(names)}. {_STATE}"
        )
    return times


def require_even(times: Array, names: Names, before: int) -> None:
    """The restrictions take each step as one period, and the only gap as the reference."""
    steps = np.diff(times)
    shortest = steps.min() if len(steps) > 1 else 1
    doubled = np.isclose(steps, 2 * shortest)
    if len(steps) == 1:  # then only an odd step shows that no period lies halfway
        doubled[0] = steps[0] % 2 != 1
    if (steps <= 0).any():
        first, second = names[int((steps <= 0).argmax()) :][:2]
        fault = (
            f"The periods are out of order or repeated: {first!r} comes before {second!r}. Give one estimate for each "
            "period, sorted by time."
        )
    elif not (doubled | np.isclose(steps, shortest)).all() or doubled.sum() > 1:
        fault = (
            f"The periods are not evenly spaced round one reference: {checks.listing(names)}. Leave out binned ends, "
            "and any periods beyond a gap."
        )
    elif not doubled.any():
        fault = (
            f"The labels skip no period between {names[before - 1]!r} and {names[before]!r}, where the reference "
            "period should be. If the regression's reference is another, such as its first period, use "
            "optmi.EventStudy.from_fit."
        )
    elif not doubled[before - 1]:
        at = int(doubled.argmax())
        fault = (
            f"pre_periods={before}, but the labels skip a period after {names[at]!r}. If that is the reference "
            f"period, use pre_periods={at + 1}."
        )
    else:
        return
    raise InputError(f"{fault} Are the labels not the periods? {_STATE}")


def _times_of(values: Sequence[Any]) -> Array | None:
    """Numbers, dates or pandas periods, on a scale where equal steps are equal. None for anything else."""
    if all(isinstance(each, numbers.Real) for each in values):
        return np.array(values, float)
    if all(isinstance(each, pd.Period) and each.freq == values[0].freq for each in values):
        return np.array([each.ordinal for each in values], float)
    if not all(isinstance(each, datetime.date | np.datetime64) for each in values):
        return None
    dates = pd.DatetimeIndex([pd.Timestamp(each).tz_localize(None) for each in values])
    months = 12 * dates.year + dates.month
    if months.is_unique and (dates.day.nunique() == 1 or dates.is_month_end.all()):
        return np.array(months, float)
    return np.array((dates - pd.Timestamp(0)) / pd.Timedelta(days=1), float)


def _times_in(names: Names, before: int) -> Array | None:
    """The one number in which names such as "time::-3" differ. In "lead3" beside "lag0" it counts back."""
    stems, found = zip(*((_NUMBER.sub("#", str(name)), _NUMBER.findall(str(name))) for name in names))
    if len(set(stems[:before])) > 1 or len(set(stems[before:])) > 1 or len(found[0]) != len(found[-1]):
        return None
    table = np.array(found, float)
    varying = table if table.shape[1] == 1 else table[:, np.ptp(table, axis=0) > 0]
    if varying.shape[1] != 1:
        return None
    times = varying[:, 0]
    if stems[0] != stems[-1]:
        return np.r_[-np.abs(times[:before]), np.abs(times[before:])] if times[:before].all() else None
    return (
        -times if np.signbit(times).all() else times
    )  # a dash in every name, as in "year-2004", is a hyphen

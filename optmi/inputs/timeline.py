"""Where each row lies in time, and in which unit of a panel."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.data import Data, Rows

_CALENDAR = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}  # the longest first
# Calendar codes: what they are, a year's worth of numbers, the periods that a year has at most, and the remedy.
_CODES = (
    ("quarter", 10, 4, 'pd.PeriodIndex.from_fields(year=t // 10, quarter=t % 10, freq="Q")'),
    ("quarter", 100, 4, 'pd.PeriodIndex.from_fields(year=t // 100, quarter=t % 100, freq="Q")'),
    ("month", 100, 12, 'pd.to_datetime(t.astype(str), format="%Y%m")'),
    ("week", 100, 53, 'pd.to_datetime(t.astype(str) + "1", format="%G%V%u")'),
    ("day", 1000, 366, 'pd.to_datetime(t.astype(str), format="%Y%j")'),
    ("month and day", 10_000, 1231, 'pd.to_datetime(t.astype(str), format="%Y%m%d")'),
)
_GLANCE = 1000  # rows enough to tell a measurement from labels of units or periods
_REMEDY = (
    'For a panel, pass both, as in unit="firm", time="year". For one series, pass time= alone: '
    "time=range(len(data)) if it is in order and has no gaps."
)


class Chronology(NamedTuple):
    """The rows of a sample in time."""

    order: Rows  # by unit, and then by period
    gaps: Array  # in that order, the periods since the row before. Infinite at a unit's first row
    units: int
    span: int  # the periods from first to last, in the longest unit


class Timeline:
    """The rows' periods and units. Without ``time``, the rows are one series, in order and with no gaps.

    Args:
        data: Every row of the user's data, so that a row which is left out still gives the next one its lag.
        time: A column's name, or a period for each row: whole numbers, pandas periods or dates.
        unit: A column's name, or a label for each row.
    """

    def __init__(self, data: Data, time: Any, unit: Any) -> None:
        if time is None and unit is not None:
            raise InputError(f"unit= needs time=, to order each unit's rows and to find the gaps. {_REMEDY}")
        self._n, self._rows = data.n, np.arange(data.n)
        self._units, self._periods = np.zeros(data.n, dtype=np.intp), self._rows
        self.description = "Lags take the rows as one series, in order and with no gaps."
        if time is None:
            return
        time, unit = data.or_level(time), data.or_level(unit)
        known = ~data.gaps(time, "time")
        if unit is not None:
            known &= ~data.gaps(unit, "unit")
        self._rows = np.flatnonzero(known)
        data = data.take(self._rows)
        self._units = self._units[known] if unit is None else data.codes(unit, "unit")
        self._periods, period = _periods(data, time)
        self.description = f"A lag goes back by {period}{'' if unit is None else ', within each unit'}."
        repeated = self._keys(0).duplicated()
        if repeated.any():
            at = int(repeated.argmax())
            first = int(np.argmax((self._units == self._units[at]) & (self._periods == self._periods[at])))
            same = "time" if unit is None else "unit and time"
            remedy = "For a panel, pass unit= too." if unit is None else "Keep one row for each."
            raise InputError(
                f"Rows {data.label(first)!r} and {data.label(at)!r} have the same {same}. {remedy}"
            )

    def earlier(self, periods: int) -> Rows:
        """For each row, the position of its unit's row so many periods before, or -1 if there is none."""
        found, sources = self._keys(0).get_indexer(self._keys(periods)), np.full(self._n, -1)
        sources[self._rows] = np.where(found < 0, -1, self._rows[found])
        return sources

    def chronology(self, rows: Rows, label: Callable[[int], Any]) -> Chronology:
        """That of some of the user's rows. ``label`` names one of all the rows, for a message."""
        known = np.isin(rows, self._rows)
        if not known.all():
            raise InputError(
                f"time or unit has a missing value at row {label(int(rows[known.argmin()]))!r}, so a kernel cannot "
                "place it. Fill it in, or remove the row."
            )
        places = np.searchsorted(self._rows, rows)
        order = np.lexsort((self._periods[places], self._units[places]))
        units, periods = self._units[places][order], self._periods[places][order]
        first = np.r_[True, np.diff(units) != 0]
        span = (periods[np.roll(first, -1)] - periods[first]).max() + 1
        gaps = np.where(first, np.inf, np.diff(periods, prepend=0))
        return Chronology(order, gaps, int(first.sum()), int(span))

    def _keys(self, back: int) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self._units, self._periods - back])


class Clock:
    """What a model keeps of ``time`` and ``unit``, in case a fit asks for a kernel."""

    def __init__(self, data: Data, time: Any, unit: Any) -> None:
        self._timeline, self._rows = Timeline(data.whole(), time, unit), data.positions
        self._in_order = time is None
        self._labels = data.only(lambda values: self._in_order and _may_be_labels(values))

    @cached_property
    def chronology(self) -> Chronology:
        if self._in_order:
            require_one_series(self._labels, False, "kernel=")
        return self._timeline.chronology(self._rows, self._labels.label)


def require_one_series(data: Data, clustered: bool, user: str = "lag()") -> None:
    """Refuse to lag by the order of the rows where anything suggests that they are not one series in order."""
    sign = "the model has clusters" if clustered else _sign_of_panel(data)
    if sign:
        raise InputError(
            f"{user} needs unit= and time= here: {sign}, so the row before may belong to another unit or to "
            f"another period than the one before. {_REMEDY}"
        )


def _may_be_labels(values: Any) -> bool:
    """False for a column of fractions that do not repeat, as far as its first rows show."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return True
    first = values[:_GLANCE]
    return len(np.unique(first)) < first.size or bool((first == np.rint(first)).all())


def _sign_of_panel(data: Data) -> str:
    index = data.index
    if isinstance(index, pd.MultiIndex) or not index.is_unique:
        return "the index has several levels or repeats its labels"
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
        return "the dates of the index are not in order"
    repeating = {name: codes for name in data if (codes := _repeating_codes(data, name)) is not None}
    runs = [name for name, codes in repeating.items() if np.count_nonzero(np.diff(codes)) == codes.max()]
    for (name, codes), (other, others) in itertools.combinations(repeating.items(), 2):
        crowded = (codes.max() + 1) * (others.max() + 1) <= 4 * data.n  # chance would then repeat a pair
        if (crowded or name in runs or other in runs) and pd.Index(codes * data.n + others).is_unique:
            return f"the columns {name!r} and {other!r} lay the rows out as a panel"
    for name, codes in repeating.items():
        cycles = np.array_equal(codes, np.arange(data.n) % (codes.max() + 1))
        if codes.max() > 1 and (name in runs or cycles):  # two values are more likely a dummy
            return f"the column {name!r} could name the units of a panel"
    return ""


def _repeating_codes(data: Data, name: str) -> Rows | None:
    """A column's codes, if it could name units or periods: it varies, and has two rows to a value."""
    try:
        codes, labels = pd.factorize(data.unchecked(name), use_na_sentinel=False)
    except (TypeError, ValueError):  # a column that is not used may hold anything
        return None
    return codes if 2 <= len(labels) <= data.n / 2 else None


def _periods(data: Data, time: Any) -> tuple[Rows, str]:
    """Each row's period as a whole number, and what one period is."""
    raw = data.raw(time, "time")
    if np.ndim(raw) != 1:
        raise InputError(f"time must be one column, not of shape {np.shape(raw)}.")
    values = pd.Index(np.asarray(raw) if isinstance(raw, pd.Categorical) else raw).infer_objects()
    if isinstance(values, pd.PeriodIndex):
        return values.asi8, f"periods of frequency {values.freqstr}"
    if values.inferred_type in ("datetime64", "datetime", "date"):
        return _calendar_periods(pd.DatetimeIndex(values).tz_localize(None))
    if values.inferred_type in ("integer", "floating", "mixed-integer-float", "decimal"):
        numbers = data.numbers(time, "time")
        if (numbers == np.rint(numbers)).all():
            _refuse_calendar_codes(np.unique(numbers).astype(np.intp))
            return numbers.astype(np.intp), "steps of 1 in time"
    raise InputError(
        f"time must hold whole numbers, dates or pandas periods, but holds {values.inferred_type} values. "
        "Number the periods 1, 2, 3 and so on, or convert text with pandas.to_datetime."
    )


def _refuse_calendar_codes(times: Rows) -> None:
    """Codes such as 194912 and 195001 jump at each year's end, where every lag would be cut."""
    for word, stride, most, remedy in _CODES:
        years, within = np.divmod(times, stride)
        turns = np.flatnonzero(np.diff(times // 100 if word == "month and day" else years))
        # A year of two digits could be any number, so the pattern itself must repeat.
        dated = ((years >= 1000) & (years < 3000)).all() or (np.diff(times) == stride - most + 1).sum() > 1
        if dated and turns.size and ((within >= 1) & (within <= most)).all():
            before, after = times[turns[0] : turns[0] + 2]
            raise InputError(
                f"time looks like codes of the year and the {word}: {before} is followed by {after}, which would be "
                f"{after - before} periods later. Pass dates or periods, such as {remedy} for the column t. If the "
                "gaps are real, count from zero: t - t.min()."
            )


def _calendar_periods(dates: pd.DatetimeIndex) -> tuple[Rows, str]:
    """The period is the longest that keeps all the dates apart."""
    distinct = dates.unique()
    for word, code in _CALENDAR.items():
        if distinct.to_period(code).is_unique:
            if word == "day":
                _refuse_trading_days(distinct.to_period(code))
            return dates.to_period(code).asi8, f"calendar {word}s"
    raise InputError("time has several instants in one day. Give it as periods, as with .dt.to_period('h').")


def _refuse_trading_days(days: pd.PeriodIndex) -> None:
    """Days of the week that never come would cut every lag once a week. A single missing day is only a gap."""
    span = pd.period_range(days.min(), days.max())
    if len(skipped := span[~span.day_of_week.isin(days.day_of_week)]) > 1:
        names = " and ".join(skipped.to_timestamp().day_name().unique())
        raise InputError(
            f"time skips every {names}, so a lag could go back by trading days or by calendar days. For the dates t, "
            'pass t.rank(method="dense") for the first, or t.dt.to_period("D") for the second.'
        )

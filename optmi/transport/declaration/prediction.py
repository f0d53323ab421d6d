"""The outcomes that a user's ``predict`` lists for each row."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inputs.checks import Array, listing, unknown
from optmi.inputs.data import Rows


@dataclass(frozen=True, eq=False)
class Prediction:
    """Finitely many outcomes for each row.

    Attributes:
        y: A line for each outcome, in the order of the rows.
        choices: How many outcomes each row has, which is at least one.
    """

    y: Array
    choices: Rows

    @classmethod
    def certain(cls, y: Array) -> "Prediction":
        """One outcome for each row."""
        return cls(y, np.ones(len(y), dtype=np.intp))

    @cached_property
    def first(self) -> Rows:
        """The line of each row's first outcome."""
        return np.cumsum(self.choices) - self.choices

    @property
    def owners(self) -> Rows:
        """The row of each line."""
        return np.repeat(np.arange(len(self.choices)), self.choices)

    @property
    def options(self) -> Rows:
        """The lines by option and row. A row with fewer outcomes than the others repeats its first."""
        ranks = np.arange(self.choices.max())[:, None]
        return self.first + np.where(ranks < self.choices, ranks, 0)

    def take(self, rows: Rows) -> "Prediction":
        """The same for some of the rows."""
        choices = self.choices[rows]
        if choices.max() == 1:
            return Prediction(self.y.take(self.first[rows], axis=0), choices)
        shifts = np.repeat(self.first[rows] - (np.cumsum(choices) - choices), choices)
        return Prediction(self.y[np.arange(len(shifts)) + shifts], choices)

    def split(self, parts: int) -> list["Prediction"]:
        """Into runs of equally many rows."""
        cuts = self.first.reshape(parts, -1)[1:, 0]
        return list(map(Prediction, np.split(self.y, cuts), self.choices.reshape(parts, -1)))


def read_prediction(found: Any, outcomes: tuple[str, ...], count: int) -> tuple[Rows, Array]:
    """What ``predict`` returned for ``count`` rows, as row numbers and an array with a line for each column."""
    if not isinstance(found, tuple | list) or len(found) != 2 or not hasattr(found[1], "keys"):
        raise InputError(
            "predict must return a pair (rows, y): each outcome's row number, and a mapping from each outcome "
            f"column to its values, as in (np.arange(len(u)), {{{outcomes[0]!r}: u}}). It gave {found!r:.80}."
        )
    rows = _row_numbers(found[0], count)
    return rows, _columns(found[1], outcomes, len(rows))


def _row_numbers(given: Any, count: int) -> Rows:
    try:
        rows = np.asarray(given)
    except ValueError:
        rows = np.asarray(None)
    whole = rows.dtype.kind in "iu" or (rows.dtype.kind == "f" and (rows == np.floor(rows)).all())
    if rows.ndim != 1 or not whole or (rows < 0).any() or (rows >= count).any():
        raise InputError(
            f"The rows that predict returns must be one list of positions in u, from 0 to {count - 1}, not "
            f"{given!r:.80}. For a mask, use np.flatnonzero."
        )
    return rows.astype(np.intp, copy=False)


def _columns(given: Mapping[str, Any], outcomes: tuple[str, ...], count: int) -> Array:
    for name in given:
        if name not in outcomes:
            raise unknown("outcome from predict", name, outcomes)
    if absent := [name for name in outcomes if name not in given]:
        raise InputError(f"predict gives no values for {listing(absent)}. Return every outcome column.")
    y = np.empty((len(outcomes), count))
    for line, name in zip(y, outcomes):
        try:
            values = np.asarray(given[name], dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"predict must return numbers for {name!r}, not {given[name]!r:.80}.") from None
        if values.shape not in ((), (count,)):
            raise InputError(
                f"predict returns {count:,} row numbers, but values of shape {values.shape} for {name!r}. "
                "Give one value for each row number."
            )
        line[:] = values
    return y

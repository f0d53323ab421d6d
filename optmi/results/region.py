"""A confidence set for one or two parameters, as the points that were tested."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.results.summary import Picture, Result, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Region(Result):
    """The confidence set itself, gaps included, at the resolution of the points tested.

    It is the ``region`` of a ``Projection``. An interval hides a gap in the set, and two intervals hide how the
    parameters move together. This shows both.

    Attributes:
        label: The method and the level.
        names: The one or two free parameters.
    """

    label: str
    names: tuple[str, ...]
    _points: Array
    _accepted: NDArray[np.bool_]

    @property
    def points(self) -> pd.DataFrame:
        """Every point tested: a column for each parameter, and the last column, ``accepted``."""
        table = pd.DataFrame(self._points, columns=list(self.names), copy=True)
        table.insert(len(self.names), "accepted", self._accepted, allow_duplicates=True)
        return table

    @property
    def pieces(self) -> list[tuple[float, float]]:
        """For one parameter, the disjoint intervals that make up the set, from left to right.

        Raises:
            InputError: If there are two free parameters.
        """
        if len(self.names) != 1:
            raise InputError("pieces is for one free parameter. For two, use points or plot().")
        order = np.argsort(self._points[:, 0], kind="stable")
        values = self._points[order, 0]
        steps = np.diff(np.concatenate([[0], self._accepted[order].astype(int), [0]]))
        firsts, lasts = np.flatnonzero(steps == 1), np.flatnonzero(steps == -1) - 1
        return list(zip(values[firsts].tolist(), values[lasts].tolist()))

    def summary(self) -> Summary:
        """How many points were accepted and, for one parameter, the set's pieces."""
        count = f"The test accepts {int(self._accepted.sum()):,} of the {len(self._accepted):,} points tried."
        pieces = self.pieces if len(self.names) == 1 else []
        return Summary(f"Confidence set, {self.label}", [count, self._table(pieces)])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the set's pieces for one parameter, or the accepted and rejected points for two.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        return self._draw(ax)

    def _picture(self) -> Picture:
        if len(self.names) == 1:
            return "intervals", {"tables": {self.label: self._table(self.pieces or [(np.nan, np.nan)])}}
        return "region", {"points": self.points, "label": self.label}

    def _table(self, pieces: list[tuple[float, float]]) -> pd.DataFrame:
        return pd.DataFrame(pieces, columns=["lower", "upper"], index=[self.names[0]] * len(pieces))

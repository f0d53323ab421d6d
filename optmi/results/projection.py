"""Intervals from projecting a set of parameters."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs.named import Named
from optmi.results import plots
from optmi.results.region import Region
from optmi.results.summary import Column, Picture, Result, Summary, percent
from optmi.results.table import column_of, named
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIDES = ("lower", "upper")
GAP = 0.01  # of an interval's width: an end this close to its outer bound is proved
ROUNDING = 1e-12  # of an end's own size, which is the gap of an interval that has no width
_FLAGGED_SIDES = {(False, False): "", (True, False): "lower", (False, True): "upper", (True, True): "both"}
_MEANINGS = {
    "proved": "has nothing accepted beyond it, to 1% of the interval's width.",
    "on boundary": "has a parameter at the end of its range, so a wider range, if one makes sense, may move it.",
    "searches disagree": "was reached by too few searches: the truth may be wider.",
}


@dataclass(frozen=True)
class End:
    """One end of an interval, the theta that attains it, and the reasons to look at it twice."""

    value: float
    witness: Named[float]
    on_boundary: bool = False
    searches_disagree: bool = False


class Outer(NamedTuple):
    """What a target's values in a set are known to lie within. The set is proved empty if ``lower > upper``."""

    lower: float = -np.inf
    upper: float = np.inf


def allowed_gap(end: Any, width: Any, gap: float = GAP) -> Any:
    """How far beyond an end its outer bound may lie, for the end to count as proved."""
    return gap * width + ROUNDING * abs(end)


@dataclass(frozen=True, repr=False, eq=False)
class Projection(Result):
    """The least and greatest value of each target over a set of parameters.

    ``fit.project`` returns one for the thetas that a test accepts, as in (4.27) of Andrews and Kwon (2022). The
    intervals then cover all the targets at once with probability at least ``1 - alpha``, so each alone can be
    conservative. ``fit.identified_set`` returns one for a set estimate.

    Each end is the value at a theta in the set. A search that stops early therefore gives an interval that is too
    short, never one that is too long. ``proved`` says where that is ruled out, and ``outer`` how short it can be. For
    the other ends, see ``searches_disagree``; and for all of them, ``on_boundary``.

    Attributes:
        method: The test that defines the set.
        alpha: Its level. None for a set estimate.
        notes: Sentences on how the result came about, and anything to be careful of.
        counts: What was dropped or repaired, such as rows with missing values, by name.
        solves: Which solver ran how often, and each failure.
    """

    method: str
    alpha: float | None
    _ends: Mapping[str, tuple[End, End] | None]  # None for every target when the set is empty
    _region: Region | Callable[[], Region] | None = None
    notes: tuple[str, ...] = ()
    counts: Named[int] = field(default_factory=Named)
    solves: SolveLog = field(default_factory=SolveLog)
    _outer: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    _bounded: bool = False  # whether those come from a proof, and not from the ranges alone

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_region": self._region and self.region}

    @property
    def label(self) -> str:
        """The method and the level, as in "SPUR2 95%"."""
        return self.method if self.alpha is None else f"{self.method} {percent(self.alpha)}"

    @property
    def empty(self) -> bool:
        """Whether the test rejects every theta that the search tried. ``proved`` says if it rejects all."""
        return any(ends is None for ends in self._ends.values())

    @property
    def witnesses(self) -> Named[tuple[Named[float], Named[float]]]:
        """For each target, the theta that attains its lower end and the one that attains its upper."""
        pairs = ((name, (ends[0].witness, ends[1].witness)) for name, ends in self._ends.items() if ends)
        return Named(pairs, "target")

    def conf_int(self) -> pd.DataFrame:
        """The intervals.

        Returns:
            A row for each target, with the columns ``lower`` and ``upper``. Both are NaN when the set is empty.
        """
        return self._table("value", np.nan)

    @property
    def outer(self) -> pd.DataFrame:
        """Like ``conf_int()``, but the test accepts nothing beyond these bounds.

        With no proof they are a parameter's own range, and infinite for a function. They are NaN if the set is
        proved empty.
        """
        known, ends = [self._outer.get(name, Outer()) for name in self._ends], self.conf_int()
        table = pd.DataFrame(known, index=ends.index, columns=ends.columns, dtype=float)
        table["lower"], table["upper"] = (
            np.fmin(table["lower"], ends["lower"]),
            np.fmax(table["upper"], ends["upper"]),
        )
        return table * np.nan if (table["lower"] > table["upper"]).any() else table

    @property
    def proved(self) -> pd.DataFrame:
        """Which ends are within 1% of the interval's width of ``outer``. For an empty set, whether that is proved."""
        ends, outer = self.conf_int(), self.outer
        if self.empty:
            return outer.isna()
        width = (ends["upper"] - ends["lower"]).to_numpy()[:, None]
        return (outer == ends) | (np.isfinite(outer) & ((outer - ends).abs() <= allowed_gap(ends, width)))

    @property
    def on_boundary(self) -> pd.DataFrame:
        """Which ends have a witness at the end of the range of a parameter that the target uses."""
        return self._table("on_boundary", False)

    @property
    def searches_disagree(self) -> pd.DataFrame:
        """Which ends too few searches reached to confirm them. The widest is reported, and the truth may be wider."""
        return self._table("searches_disagree", False)

    @cached_property
    def region(self) -> Region:
        """The set itself, with its gaps, for a model with one or two free parameters.

        Raises:
            InputError: If the model has any other number of free parameters.
        """
        if self._region is None:
            raise InputError(
                "The set itself is kept for a joint set of one or two free parameters. Fix the others or, for "
                "moment inequalities, ask fit.region for two."
            )
        found = self._region() if callable(self._region) else self._region
        vars(found)["_calls"] = self._calls
        return found

    def summary(self) -> Summary:
        """The intervals, with a mark on each end that needs care."""
        heading = self.label if self.alpha is None else f"{self.label} confidence intervals"
        table, legend = self.conf_int(), []
        outer, proved = self.outer, self.proved
        if self.empty:
            verdict = "The confidence set is empty: the test rejects every value of the parameters"
            verdict += ". That is proved." if proved.all(axis=None) else " tried. That is not proved."
            return Summary(heading, [verdict, *self.notes, self.solves.sentence()])
        if self._bounded and not proved.all(axis=None):
            table[["outer lower", "outer upper"]] = outer
            legend.append("The test accepts nothing beyond the outer bounds.")
        for title, flags in (
            ("proved", proved & self._bounded),
            ("on boundary", self.on_boundary),
            ("searches disagree", self.searches_disagree),
        ):
            if flags.to_numpy().any():
                table[title] = [_FLAGGED_SIDES[lower, upper] for lower, upper in flags.to_numpy()]
                legend.append(f"An end under '{title}' {_MEANINGS[title]}")
        return Summary(heading, [table, " ".join(legend), *self.notes, self.solves.sentence()])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the intervals. ``optmi.plot_intervals`` puts several methods side by side.

        After a proof, a dotted line runs from each end to its outer bound.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        return self._draw(ax)

    def _picture(self) -> Picture:
        table = self.conf_int()
        if self._bounded:
            table[["outer lower", "outer upper"]] = self.outer
        return "intervals", {"tables": {self.label: table}}

    def _column(self, alpha: float) -> Column:
        table = self.conf_int()
        for side in SIDES:
            marks = zip(self.searches_disagree[side], self.on_boundary[side])
            table[f"{side} mark"] = ["†" * disagree + "‡" * edge for disagree, edge in marks]
        level = "" if self.alpha is None else percent(self.alpha)
        return Column(table, {"Method": self.method, "Confidence level": level}, self.notes)

    def _table(self, attribute: str, absent: float | bool) -> pd.DataFrame:
        rows = [
            [getattr(end, attribute) for end in ends] if ends else [absent] * 2
            for ends in self._ends.values()
        ]
        return pd.DataFrame(rows, index=list(self._ends), columns=list(SIDES))


def plot_intervals(results: Iterable[Result] | Mapping[str, Result], ax: "Axes | None" = None) -> "Axes":
    """Draw the intervals of several results side by side.

    Args:
        results: Any that have ``conf_int``, such as projections and GMM fits. In a mapping, the keys are the legend.
        ax: The Matplotlib axes to draw on. New ones by default.

    Returns:
        The axes, with a row for each target and a colour for each result.

    Raises:
        InputError: If there are no results, or one has no intervals.
    """
    tables: dict[str, pd.DataFrame] = {}
    for key, result in named(results).items():
        table, facts, _ = column_of(key, result, 0.05)
        if (picture := result._picture())[0] == "intervals":  # with its outer bounds
            (table,) = picture[1]["tables"].values()
        label = (
            key if isinstance(results, Mapping) else f"{facts['Method']} {facts['Confidence level']}".strip()
        )
        tables[f"{label} ({len(tables) + 1})" if label in tables else label] = table
    return plots.intervals(tables, ax)


def effort_note(effort: int) -> tuple[str, ...]:
    return (f"Some ends are marked, so more searches are worth their time: try fit(effort={4 * effort}).",)

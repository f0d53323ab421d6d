"""The pictures of results. Matplotlib is imported only when one is drawn."""

import math
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.inputs.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_OFFSET = 0.12  # of the bounds' range: how far to their left the usual interval stands
_AXIS_LETTERS = 90  # about how many fit across a plot
_DASHES = "solid", (0, (4, 1)), (0, (4, 1, 1, 1)), (0, (2, 1))  # which tell results apart in black and white


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.0)) -> "Axes":
    """The user's axes, or new ones."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def plain(text: Any) -> str:
    """A user's name as a label that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def intervals(tables: Mapping[str, pd.DataFrame], ax: "Axes | None" = None) -> "Axes":
    """Intervals side by side: a row for each target and a colour for each table.

    Each table has the columns ``lower`` and ``upper``, and may have ``estimate``, or ``outer lower`` and
    ``outer upper``. NaN ends mean an empty set, and an infinite end runs off the picture.
    """
    shown = [table.filter(["estimate", "lower", "upper"]).to_numpy().ravel() for table in tables.values()]
    ends = np.concatenate(shown)
    finite = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    margin = 0.2 * (np.ptp(finite) or abs(finite[0]) or 1.0)
    left, right = finite.min() - margin, finite.max() + margin
    rows = list(dict.fromkeys(row for table in tables.values() for row in table.index))
    ax = axes(ax, (6.4, 1.5 + len(rows) * (0.2 + 0.16 * len(tables))))
    step = 0.7 / len(tables)
    for at, (label, table) in enumerate(tables.items()):
        colour, table = f"C{at}", table.replace({-np.inf: left - margin, np.inf: right + margin})
        heights = np.array([rows.index(row) for row in table.index]) + (at - (len(tables) - 1) / 2) * step
        style: Any = _DASHES[at % len(_DASHES)]
        ax.hlines(heights, table["lower"], table["upper"], colour, style, linewidth=2, label=plain(label))
        for end in ("lower", "upper"):
            ax.plot(table[end], heights, "|", color=colour, markersize=7)
        if "outer lower" in table:
            outer = table[["outer lower", "outer upper"]].replace([-np.inf, np.inf], np.nan)
            for end in ("lower", "upper"):
                inner = table[end].fillna(outer.mean(axis=1))
                ax.hlines(heights, inner, outer[f"outer {end}"], color=colour, linewidth=1.2, linestyles=":")
        if "estimate" in table:
            ax.plot(table["estimate"], heights, "o", color=colour, markersize=5)
        for height in heights[table["lower"].isna().to_numpy()]:
            ax.text(
                0.5,
                height,
                "no interval" if "estimate" in table else "empty",
                color=colour,
                ha="center",
                va="center",
                transform=ax.get_yaxis_transform(),
            )
    ax.set_yticks(range(len(rows)), [plain(row) for row in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    if np.isinf(ends).any():
        ax.set_xlim(left, right)
    if np.isnan(ends).all():
        ax.set_xticks([])
    ax.grid(axis="x", alpha=0.3)
    legend(ax)
    return ax


def region(points: pd.DataFrame, label: str, ax: "Axes | None" = None) -> "Axes":
    """The points tested for two parameters. The third column says which were accepted."""
    ax, tried, accepted = axes(ax), points.iloc[:, :2].to_numpy(), points.iloc[:, 2].to_numpy(dtype=bool)
    inside = tried[accepted]
    ax.scatter(tried[~accepted, 0], tried[~accepted, 1], s=4, color="0.8", label="Rejected")
    ax.scatter(inside[:, 0], inside[:, 1], s=8, color="C0", label=plain(f"Accepted, {label}"))
    if len(inside) > 1 and (margin := 0.3 * np.ptp(inside, axis=0)).all():
        low = np.maximum(inside.min(axis=0) - margin, tried.min(axis=0) - margin / 10)
        high = np.minimum(inside.max(axis=0) + margin, tried.max(axis=0) + margin / 10)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set(xlabel=plain(points.columns[0]), ylabel=plain(points.columns[1]))
    legend(ax)
    return ax


def coefficients(
    table: pd.DataFrame, reference: int, level: str, target: str, ax: "Axes | None" = None
) -> "Axes":
    """An event study's estimates and intervals, with a row for each period. ``reference`` is a row's place."""
    ax, places = axes(ax), np.arange(len(table))
    others = places != reference
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.axvline(reference + 0.5, color="0.5", linewidth=0.8, linestyle="--")
    ax.vlines(places, table["lower"], table["upper"], color="C0", linewidth=1.5)
    ax.plot(places[others], table["estimate"][others], "o", color="C0", markersize=5)
    ax.plot(reference, 0, "o", color="C0", markerfacecolor="white", markersize=5)
    longest = max(map(len, table.index))
    ticks = places[(places - reference - 1) % (1 + len(table) * (longest + 2) // _AXIS_LETTERS) == 0]
    ax.set_xticks(ticks, [re.sub("^-", "\N{MINUS SIGN}", plain(table.index[at])) for at in ticks])
    ax.set(xlabel="Period", ylabel=plain(f"{target}, with {level} intervals"))
    return ax


def by_bound(
    table: pd.DataFrame,
    usual: tuple[float, float],
    null: float,
    breakdown: float,
    label: str,
    titles: tuple[str, str],
    ax: "Axes | None" = None,
) -> "Axes":
    """An event study's interval at each bound, with the usual interval on their left."""
    ax, bounds, rejected = axes(ax), table.index.to_numpy(), table["bound_rejected"].to_numpy()
    least = min(bounds.min(), breakdown)
    left = least - _USUAL_OFFSET * (bounds.max() - least or bounds.max() or 1.0)
    groups: list[tuple[pd.DataFrame, str, Any, str]] = [
        (pd.DataFrame([usual], [left], ["lower", "upper"]), "C1", "solid", "Parallel trends"),
        (table[~rejected], "C0", "solid", label),
        (table[rejected], "C0", "dashed", "Bound rejected"),
    ]
    for rows, colour, style, name in groups:
        if len(rows):
            ax.vlines(rows.index, rows["lower"], rows["upper"], colour, style, label=name, linewidth=2)
            ax.plot(rows.index, rows[["lower", "upper"]], "_", color=colour, markersize=8)
    ax.axhline(null, color="0.5", linewidth=0.8)
    if breakdown < np.inf:
        ax.axvline(
            breakdown, color="black", linestyle=":", linewidth=1.2, label=f"Breakdown, {breakdown:.3g}"
        )
    ticks = [tick for tick in ax.get_xticks() if (3 * least + left) / 4 < tick <= ax.get_xlim()[1]]
    ax.set_xticks([left, *ticks], ["Usual", *(f"{tick:.6g}" for tick in ticks)])
    ax.set(xlabel=titles[0], ylabel=plain(titles[1]))
    legend(ax)
    return ax


def legend(ax: "Axes") -> None:
    """Above the axes, where it hides nothing and leaves them their width."""
    names = ax.get_legend_handles_labels()[1]
    rows = math.ceil(len(names) / max(_AXIS_LETTERS // (max(map(len, names)) + 6), 1))
    columns = math.ceil(len(names) / rows)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, fontsize="small")


def distribution(
    draws: Mapping[str, Array], marks: Mapping[str, float], label: str, ax: "Axes | None" = None
) -> "Axes":
    """Histograms of simulated values, with a vertical line for each mark."""
    ax = axes(ax) if draws else axes(ax, (6.4, 1.8))
    finite = {name: np.asarray(values)[np.isfinite(values)] for name, values in draws.items()}
    bins = np.histogram_bin_edges(np.concatenate([[], *finite.values()]), bins=40).tolist()
    for name, values in finite.items():
        ax.hist(values, bins=bins, alpha=0.5, label=plain(name))
    for at, (name, value) in enumerate(marks.items()):
        ax.axvline(
            value, color="black", linestyle=("-", "--", ":", "-.")[at % 4], linewidth=1.2, label=plain(name)
        )
    ax.set(xlabel=plain(label), ylabel="Draws" if draws else "")
    if not draws and len(ax.lines) == len(marks):
        ax.set_yticks([])
        ax.update_datalim([(0, 0)])
        ax.autoscale_view()
    legend(ax)
    return ax


def robust_intervals(tables: Mapping[str, pd.DataFrame], target: str, ax: "Axes | None") -> "Axes":
    """Intervals, with a band for the estimate plus or minus its worst-case bias."""
    before = 0 if ax is None else len(ax.collections)
    ax = intervals(tables, ax)
    for at, (table, lines) in enumerate(zip(tables.values(), list(ax.collections)[before:])):
        heights = [segment[0, 1] for segment in lines.get_segments()]  # type: ignore[attr-defined]
        bias = table["bias"].where(table["bias"] < np.inf, 0.0)
        band = table["estimate"] - bias, table["estimate"] + bias
        ax.hlines(
            heights, *band, color=f"C{at}", linewidth=8, alpha=0.35, label="" if at else "Worst-case bias"
        )
    if [tick.get_text() for tick in ax.get_yticklabels()] == [plain(target)]:
        ax.set_yticks([])
    ax.set_xlabel(plain(target))
    legend(ax)
    return ax


def curve(table: pd.DataFrame, level: str, target: str, ax: "Axes | None") -> "Axes":
    """The interval against the bound, as in Figure 3 of Armstrong and Kolesár (2019)."""
    ax = axes(ax)
    table = table[np.isfinite(table.index)].sort_index()
    bounds, estimate = table.index.to_numpy(), table["estimate"]
    band = estimate - table["bias"], estimate + table["bias"]
    ax.fill_between(bounds, *band, color="C0", alpha=0.25, linewidth=0, label="Worst-case bias")
    ax.plot(bounds, estimate, ":", color="C0", label="Estimate")
    ends = [end for end in ("lower", "upper") if np.isfinite(table[end]).any()]
    for end in ends:
        ax.plot(bounds, table[end], color="C0", label=f"{level} interval" if end == ends[0] else None)
    ax.set(xlabel="Bound", ylabel=plain(target))
    legend(ax)
    return ax


def frontier(line: pd.DataFrame, knots: pd.DataFrame, best: tuple[float, float], ax: "Axes | None") -> "Axes":
    """The standard error against the worst-case bias."""
    ax = axes(ax)
    ax.plot(line["bias"], line["std_error"], color="C0", label="Least standard error")
    ax.plot(knots["bias"], knots["std_error"], ".", color="C0")
    ax.plot(*best, "o", color="C1", label="Shortest interval")
    ax.set(xlabel="Worst-case bias", ylabel="Standard error")
    ax.legend(frameon=False)
    return ax


# A saved result names its picture and the arguments, so neither may be renamed.
PICTURES: dict[str, Callable[..., "Axes"]] = {
    each.__name__: each
    for each in (intervals, region, coefficients, by_bound, distribution, robust_intervals, curve, frontier)
}

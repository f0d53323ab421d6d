"""This family's plots, from tables with the columns estimate, bias, std_error, lower and upper."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optmi.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def intervals(tables: Mapping[str, pd.DataFrame], target: str, ax: "Axes | None") -> "Axes":
    """The shared picture of intervals, with a band for the estimate plus or minus its worst-case bias."""
    before = 0 if ax is None else len(ax.collections)
    ax = plots.intervals(tables, ax)
    for at, (table, lines) in enumerate(zip(tables.values(), list(ax.collections)[before:])):
        heights = [segment[0, 1] for segment in lines.get_segments()]  # type: ignore[attr-defined]
        bias = table["bias"].where(table["bias"] < np.inf, 0.0)
        band = table["estimate"] - bias, table["estimate"] + bias
        ax.hlines(heights, *band, color=f"C{at}", linewidth=8, alpha=0.35)
    ax.set_xlabel(plots.plain(target))
    return ax


def curve(table: pd.DataFrame, level: str, target: str, ax: "Axes | None") -> "Axes":
    """The interval against the bound, as in the paper's Figure 3."""
    ax = plots.axes(ax)
    table = table[np.isfinite(table.index)].sort_index()
    bounds, estimate = table.index.to_numpy(), table["estimate"]
    band = estimate - table["bias"], estimate + table["bias"]
    ax.fill_between(bounds, *band, color="C0", alpha=0.25, linewidth=0, label="worst-case bias")
    ax.plot(bounds, estimate, ":", color="C0", label="estimate")
    ends = [end for end in ("lower", "upper") if np.isfinite(table[end]).any()]
    for end in ends:
        ax.plot(bounds, table[end], color="C0", label=f"{level} interval" if end == ends[0] else None)
    ax.set(xlabel="bound", ylabel=plots.plain(target))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def frontier(line: pd.DataFrame, knots: pd.DataFrame, best: tuple[float, float], ax: "Axes | None") -> "Axes":
    """The standard error against the worst-case bias."""
    ax = plots.axes(ax)
    ax.plot(line["bias"], line["std_error"], color="C0", label="least standard error")
    ax.plot(knots["bias"], knots["std_error"], ".", color="C0")
    ax.plot(*best, "o", color="C1", label="shortest interval")
    ax.set(xlabel="worst-case bias", ylabel="standard error")
    ax.legend(frameon=False)
    return ax

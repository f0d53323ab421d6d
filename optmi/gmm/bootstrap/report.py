"""What a bootstrap says about its draws: their counts, the notes and the picture."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from optmi.gmm.bootstrap.draws import Draws
from optmi.gmm.bootstrap.percentile import BootstrapLaw
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.geometry import Mask
from optmi.gmm.intervals.laws import Law
from optmi.gmm.minimisation.multistart import unevenness
from optmi.resampling.draws import quantile
from optmi.results import plots
from optmi.results.summary import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

USUAL_ALPHA = 0.05  # the level at which notes quote critical values
HEAVY = 3  # a bootstrap critical value of this many times the normal one gets a note
NAMED = 8  # the most targets that a note names

NO_REFINEMENT = (
    "With conventional standard errors this bootstrap has no refinement. Leave cov_type at its default."
)


def counts(draws: Draws) -> dict[str, int]:
    """How many draws needed each rule."""
    singular = draws.constant | draws.replaced | draws.lost.any(axis=(1, 2))
    by_rule = {f"resamples {which}": int(marked.sum()) for which, marked, _ in _rules(draws)}
    return {"singular resamples": int(singular.sum())} | by_rule


def on_rules(draws: Draws, estimate: Estimate) -> list[str]:
    """A sentence for each rule that some draws needed."""
    needed = [(marked, rule) for _, marked, rule in _rules(draws) if marked.any()]
    found = [f"In {marked.sum():,} of {len(marked):,} resamples {rule}." for marked, rule in needed]
    if draws.unsolved.any():
        found += unevenness(estimate.moments, estimate.stepper.roots[0], estimate.point)
    return found


def _rules(draws: Draws) -> Iterator[tuple[str, Mask, str]]:
    """For each rule: its name among the counts, the draws that needed it, and what it did."""
    constant = "a moment was constant, and took the sample's variance and no correlation"
    replaced = "the weight matrix was not positive definite, and the sample's took its place"
    lost = "a parameter was not identified, and the rest were fitted"
    bounded = "the estimate lay on a bound, so no critical value is below the normal one"
    yield "with a constant moment", draws.constant, constant
    yield "with the sample's weight", draws.replaced, replaced
    yield "with an unidentified parameter", np.asarray(draws.lost.any(axis=(1, 2))), lost
    yield "on a bound", draws.on_bound, bounded
    yield "that did not settle", ~draws.settled, "the iteration did not settle"
    yield "without a minimum", draws.unsolved, "no search found a minimum (see .solves.failures)"


def on_statistics(law: BootstrapLaw) -> list[str]:
    """Sentences on t statistics that are undefined, and on those with heavy tails."""
    found = [on_undefined(law)] if law.undefined.any() else []
    if len(law.ratios) * USUAL_ALPHA < 1:
        return found
    critical, normal = law.critical(0, USUAL_ALPHA), Law(1).critical(0, USUAL_ALPHA)[0]
    heavy = np.flatnonzero((HEAVY * normal < critical) & (critical < np.inf))
    if len(heavy):
        named = ", ".join(f"{law.labels[at]!r} ({critical[at]:.3g})" for at in heavy[:NAMED])
        found.append(
            f"The symmetric {percent(USUAL_ALPHA)} critical value is far above the normal {normal:.2f} for {named}. "
            "Such an estimate rests on few rows or clusters, or is weakly identified: its standard error says little."
        )
    return found


def on_undefined(law: BootstrapLaw) -> str:
    """How many draws give no t statistic, and how much the critical value depends on the rule for them."""
    counts, draws = law.undefined.sum(axis=0), len(law.undefined)
    counted = [f"{count:,} for {label!r}" for label, count in zip(law.labels, counts) if count]
    others = " and others" if len(counted) > NAMED else ""
    note = (
        f"Of {draws:,} resamples, some give no t statistic: {', '.join(counted[:NAMED])}{others}. "
        "Each counts as the most extreme draw, which lengthens the interval."
    )
    if draws * USUAL_ALPHA < 1:
        return note
    at = int(counts.argmax())
    least = quantile(np.nan_to_num(np.abs(law.ratios[:, at])), USUAL_ALPHA)
    note += (
        f" For {law.labels[at]!r} the symmetric {percent(USUAL_ALPHA)} critical value is "
        f"{law.critical(0, USUAL_ALPHA)[at]:.2f}. Were they the least extreme, it would be {least:.2f}."
    )
    if counts[at] > draws * USUAL_ALPHA:
        note += " They are so many that the true one could also be larger."
    return note


def plot_ratios(law: BootstrapLaw, alpha: float, ax: "Axes | None") -> "Axes":
    """A histogram of the first target's t statistics, with the farthest ones piled up at its edges."""
    ax, ratios = plots.axes(ax), law.ratios[:, 0][np.isfinite(law.ratios[:, 0])]
    reach = max(4.0, np.quantile(np.abs(ratios), 0.995)) if len(ratios) else 4.0
    grid, edges = np.linspace(-reach, reach, 300), np.linspace(-reach, reach, 51)
    heights = np.full(len(ratios), 1 / (len(law.ratios) * (edges[1] - edges[0])))
    ax.hist(np.clip(ratios, -reach, reach), edges.tolist(), weights=heights, alpha=0.5, label="Bootstrap")
    ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1.2, label="Normal")
    for name, each, colour in (("Bootstrap", law, "C0"), ("Normal", Law(1), "black")):
        value = float(each.critical(0, alpha)[0])
        for x, label in ((-value, None), (value, f"{name} {percent(alpha)}: {value:.2f}")):
            ax.axvline(x, color=colour, linestyle="--", linewidth=1, label=label)
    ax.set(xlabel=plots.plain(f"t statistic of {law.labels[0]}"), ylabel="Density")
    plots.legend(ax)
    return ax

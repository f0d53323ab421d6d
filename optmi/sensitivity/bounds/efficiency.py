"""How much any other valid interval could gain when the model is correct: equations (17), (34) and (49)."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optmi.results import plots
from optmi.results.summary import Result, Summary, percent
from optmi.sensitivity import criteria
from optmi.sensitivity.paths.frontier import ABOVE, BELOW, Frontier
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Efficiency(Result):
    """The best that any valid interval can do at c = 0, as a fraction of what the optimal interval does.

    It comes from ``Sensitivity.efficiency``. See section 3.2 of Armstrong and Kolesár (2019).

    Attributes:
        two_sided: For the expected length.
        one_sided: For the ``beta`` quantile of a one-sided interval's excess length.
        alpha: One less the intervals' coverage.
        beta: That quantile.
        solves: Which solver ran how often, and each failure.
    """

    two_sided: float
    one_sided: float
    alpha: float
    beta: float
    solves: SolveLog

    def summary(self) -> Summary:
        """The two bounds and what they mean, as text, HTML or LaTeX."""
        return Summary(
            f"Efficiency of the optimal {percent(self.alpha)} intervals",
            [
                pd.DataFrame({"efficiency": [self.two_sided, self.one_sided]}, ["two-sided", "one-sided"]),
                "When the model is correct, no interval that is valid over the set has less than this fraction of "
                f"the optimal one's expected length, or of the {self.beta:g} quantile of its excess length.",
                self.solves.sentence(),
            ],
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the two bounds as bars.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        ax = plots.axes(ax, (6.4, 1.8))
        ax.bar_label(ax.barh(["One-sided", "Two-sided"], [self.one_sided, self.two_sided]), fmt=" %.3f")
        ax.set(xlim=(0, 1.12), xlabel="Efficiency when the model is correct")
        return ax


def efficiency(frontier: Frontier, bound: float, alpha: float, beta: float, side: str) -> Efficiency:
    """Both bounds. Written with the between-class modulus, they hold for an asymmetric set too."""
    log, delta = SolveLog(), criteria.one_sided_delta(alpha, beta)
    if bound:
        frontier.require_zero(log)
    shortest = frontier.best(criteria.for_length(alpha), bound, log)
    least, largest = frontier.extremes(shortest, bound, log)
    length = 2 * shortest.sd * criteria.critical_value((largest - least) / 2 / shortest.sd, alpha)

    def width(distance: float) -> float:
        above = frontier.modulus(distance, bound, ABOVE, log)
        return above + (above if frontier.symmetric else frontier.modulus(distance, bound, BELOW, log))

    expected = sum(weight * width(node) for node, weight in _quadrature(criteria.upper_quantile(alpha)))

    minimax = frontier.best(criteria.for_modulus(delta), bound, log)
    least, largest = frontier.extremes(minimax, bound, log)
    excess = (largest if side == "lower" else -least) + delta * minimax.sd
    directed = frontier.modulus(delta, bound, ABOVE if side == "lower" else BELOW, log)
    return Efficiency(expected / length, directed / excess, alpha, beta, log)


def _quadrature(z: float) -> list[tuple[float, float]]:
    """Nodes and weights for the integral of f(x) phi(z - x) over x > 0. The modulus bends most near zero."""
    edges = np.concatenate([[0, 0.25], np.linspace(0.5, z + 2.5, 7), [z + 4, z + 7]])
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + nodes)
    mass = half * weights * np.exp(-((z - x) ** 2) / 2) / math.sqrt(2 * math.pi)
    return list(zip(x.ravel().tolist(), mass.ravel().tolist()))

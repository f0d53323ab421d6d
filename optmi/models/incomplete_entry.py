"""An entry game of two or more firms as an incomplete model (Li and Henry, 2026, Example 4)."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

import optmi
from optmi.inputs.limits import MAX_FIRMS
from optmi.models.firms import Firms

Columns = Mapping[str, Any]
Theta = Mapping[str, float]


def incomplete_entry_game(
    data: Any,
    *,
    entry: Mapping[str, str],
    covariates: Mapping[str, Mapping[str, str]] | None = None,
    parameters: Mapping[str, tuple[float, float]] | None = None,
    discrepancy: str = "oty",
    groups: Any = None,
    missing: str = "raise",
) -> "optmi.IncompleteModel":
    """A game of complete information, in which any Nash equilibrium in pure strategies may be played.

    A firm that enters earns ``constant + covariates @ slopes + rival * (rivals that enter) + shock``. The shocks
    are standard normal, and any two have correlation ``rho``. With two firms the predicted sets have exact masses.
    With more, n points stand for the shocks. Equal markets merge, so discrete covariates are much the fastest.

    Args:
        data: A pandas or Polars frame, or a mapping of arrays or lists, with a row for each market.
        entry: For each firm, the column that is 1 where it enters and 0 where it does not.
        covariates: For each firm, a mapping from a label to a column.
        parameters: Ranges that replace the defaults, by name. The names are "<firm> constant" and
            "<firm> <label>" (-10 to 10), "<firm> rival" (-10 to 0) and "rho" (0 to 0.85).
        discrepancy: How far an outcome is from a prediction. "oty" measures it in outcomes. "otw" and "ote"
            measure it in shocks, and "otw" also weighs the covariates by their covariance.
        groups: Labels between which nothing is transported.
        missing: "raise", or "drop" to leave out markets with a missing value.

    Returns:
        The game as an incomplete model, after Example 4 of Li and Henry (2026).

    Raises:
        InputError: If there are fewer than two firms or more than eight, a name is unknown, the rivals' effects may
            have both signs, or "rho" may take an impossible value.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> alone = np.random.default_rng(0).normal(0.5, size=(2, 400))  # each firm's profit with no rival
        >>> a = (alone[0] > 1) | (alone[0] > 0) & (alone[1] <= 1)  # a rival costs 1, and A moves first
        >>> markets = {"a": a, "b": alone[1] > a}
        >>> game = optmi.models.incomplete_entry_game(markets, entry={"A": "a", "B": "b"})
        >>> fit = game.fit(draws=99)
        >>> truth = {"A constant": 0.5, "A rival": -1, "B constant": 0.5, "B rival": -1, "rho": 0}
        >>> fit.test(truth).reject
        False
        >>> fit.test(truth | {"A rival": 0, "B rival": 0}).reject
        True
    """
    firms = Firms.parse(entry, covariates, MAX_FIRMS)
    game, ranges = _Game(firms), firms.ranges(parameters)
    game.check(ranges)
    if not isinstance(discrepancy, str):
        raise optmi.InputError(
            "discrepancy must be 'otw', 'ote' or 'oty'. For your own, use IncompleteModel."
        )
    return optmi.IncompleteModel(
        data,
        ranges,
        outcome=list(entry.values()),
        covariates=firms.columns,
        latent=game.shocks,
        support=game.profiles,
        latent_bounds=game.equilibrium_shocks,
        masses=game.masses if len(entry) == 2 and discrepancy.lower() == "oty" else None,
        discrepancy=discrepancy,
        groups=groups,
        missing=missing,
    )


class _Game:
    def __init__(self, firms: Firms) -> None:
        self.entry, self.covariates = firms.entry, firms.covariates

    @property
    def profiles(self) -> list[tuple[int, ...]]:
        return list(itertools.product((0, 1), repeat=len(self.entry)))

    def check(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        least = -1 / (len(self.entry) - 1)
        if not all(least < end < 1 for end in ranges["rho"]):
            raise optmi.InputError(
                f"The range of 'rho' must lie strictly between {least:g} and 1. Narrow it."
            )
        rivals = np.array([ranges[f"{firm} rival"] for firm in self.entry])
        if rivals.min() < 0 < rivals.max():
            raise optmi.InputError(
                "With rival effects of both signs the game may have no equilibrium in pure strategies. "
                "Keep every '<firm> rival' range at or below 0, or every one at or above 0."
            )

    def shocks(self, x: Columns, theta: Theta) -> Any:
        firms, rho = len(self.entry), theta["rho"]
        return stats.multivariate_normal(
            np.zeros(firms), rho + (1 - rho) * np.eye(firms), allow_singular=True
        )

    def needs(self, firm: str, rivals: Any, x: Columns, theta: Theta) -> Any:
        """The shock at which a firm breaks even."""
        index = sum(theta[f"{firm} {label}"] * x[column] for label, column in self.covariates[firm].items())
        return -(theta[f"{firm} constant"] + index + theta[f"{firm} rival"] * rivals)

    def equilibrium_shocks(self, y: Columns, x: Columns, theta: Theta) -> tuple[Any, Any]:
        """The shocks for which no firm regrets its part in ``y``."""
        enters = np.column_stack([y[column] for column in self.entry.values()])
        rivals = enters.sum(axis=1)[:, None] - enters
        even = np.column_stack([self.needs(f, rivals[:, at], x, theta) for at, f in enumerate(self.entry)])
        return np.where(enters == 1, even, -np.inf), np.where(enters == 1, np.inf, even)

    def masses(self, x: Columns, theta: Theta) -> dict[Any, Any]:
        """For two firms, each shock is low, in between or high, and each of the nine cases has its equilibria."""
        # Forty standard deviations stand for infinity.
        a, b = (
            np.sort(
                np.broadcast_arrays(-40.0, *(self.needs(firm, k, x, theta) for k in (0, 1)), 40.0), axis=0
            )
            for firm in self.entry
        )
        a, b = (np.clip(each.reshape(4, -1), -40, 40) for each in (a, b))
        below = optmi.math.bivariate_normal_cdf(a[:, None], b[None], theta["rho"])
        p = np.diff(np.diff(below, axis=0), axis=1)
        p = p if p.shape[2] > 1 else p[:, :, 0]
        # A firm in between enters only alone if rivals hurt it, and only in company if they help it.
        if all(theta[f"{firm} rival"] <= 0 for firm in self.entry):
            none, first, second = p[0, 0], p[1, 0] + p[2, 0] + p[2, 1], p[0, 1] + p[0, 2] + p[1, 2]
            both, either, together = p[2, 2], p[1, 1], 0.0
        else:
            none, first, second = p[0, 0] + p[0, 1] + p[1, 0], p[2, 0], p[0, 2]
            both, either, together = p[2, 2] + p[1, 2] + p[2, 1], 0.0, p[1, 1]
        return {
            ((0, 0),): none,
            ((1, 0),): first,
            ((0, 1),): second,
            ((1, 1),): both,
            ((1, 0), (0, 1)): either,
            ((0, 0), (1, 1)): together,
        }

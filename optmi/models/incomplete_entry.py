"""An entry game of two or more firms as an incomplete model (Li and Henry, 2026, Example 4)."""

import difflib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import optmi

MAX_FIRMS = 8
RANGES = {"constant": (-10.0, 10.0), "covariate": (-10.0, 10.0), "rival": (-10.0, 0.0), "rho": (0.0, 0.85)}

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
        discrepancy: "oty"; or, with "rho" fixed at 0, "otw" or "ote".
        groups: Labels between which nothing is transported.
        missing: "raise", or "drop" to leave out markets with a missing value.
    """
    game = _Game.parse(entry, {} if covariates is None else covariates)
    ranges = game.ranges({} if parameters is None else parameters)
    firms, in_outcomes = len(entry), str(discrepancy).lower() == "oty"
    if not isinstance(discrepancy, str):
        raise optmi.InputError(
            "discrepancy must be 'otw', 'ote' or 'oty'. For your own, use IncompleteModel."
        )
    if discrepancy.lower() in ("otw", "ote") and ranges["rho"] != (0, 0):
        raise optmi.InputError(
            "OTW and OTE need independent shocks. Pass parameters={'rho': (0, 0)}, or use 'oty'."
        )
    return optmi.IncompleteModel(
        data,
        ranges,
        outcome=list(entry.values()),
        covariates=[column for each in game.covariates.values() for column in each.values()],
        latent=game.shocks,
        support=game.profiles,
        latent_bounds=game.equilibrium_shocks,
        masses=game.masses if firms == 2 and in_outcomes else None,
        discrepancy=discrepancy,
        groups=groups,
        missing=missing,
    )


@dataclass(frozen=True)
class _Game:
    entry: dict[str, str]
    covariates: dict[str, dict[str, str]]

    @classmethod
    def parse(cls, entry: Any, covariates: Any) -> "_Game":
        if not isinstance(entry, Mapping) or not 2 <= len(entry) <= MAX_FIRMS:
            raise optmi.InputError(f"entry must map each of 2 to {MAX_FIRMS} firms to its column of 0 and 1.")
        if len(set(map(str, entry.values()))) < len(entry):
            raise optmi.InputError("Two firms in entry share a column. Give each its own.")
        if not isinstance(covariates, Mapping) or not all(
            isinstance(c, Mapping) for c in covariates.values()
        ):
            raise optmi.InputError(
                "covariates must map each firm to its own mapping, as in {'A': {'size': 'size'}}."
            )
        for firm in covariates:
            if firm not in entry:
                raise _unknown("firm", firm, entry)
        return cls(dict(entry), {firm: dict(covariates.get(firm, {})) for firm in entry})

    @property
    def profiles(self) -> list[tuple[int, ...]]:
        return list(itertools.product((0, 1), repeat=len(self.entry)))

    def ranges(self, given: Any) -> dict[str, tuple[float, float]]:
        pairs = []
        for firm, own in self.covariates.items():
            kinds = [("constant", "constant"), *((label, "covariate") for label in own), ("rival", "rival")]
            pairs += [(f"{firm} {label}", RANGES[kind]) for label, kind in kinds]
        ranges = dict(pairs) | {"rho": RANGES["rho"]}
        if len(ranges) <= len(pairs):
            raise optmi.InputError(
                "Two parameters would share a name. Rename the covariate's label or the firm."
            )
        if not isinstance(given, Mapping):
            raise optmi.InputError("parameters must map names to ranges, as in {'rho': (0, 0)}.")
        for name, ends in given.items():
            if name not in ranges:
                raise _unknown("parameter", name, ranges)
            try:
                low, high = (end + 0.0 for end in ends)
            except (TypeError, ValueError):
                raise optmi.InputError(
                    f"Parameter {name!r} needs a range (low, high), not {ends!r}. To fix it, use (a, a)."
                ) from None
            ranges[name] = low, high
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
        return ranges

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


def _unknown(kind: str, name: Any, valid: Mapping[str, Any]) -> optmi.InputError:
    folded = {str(each).casefold(): each for each in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0)[0]
    return optmi.InputError(f"Unknown {kind} {name!r}. Did you mean {folded[nearest]!r}?")

"""A two-firm entry game with complete information, as moment inequalities."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import optmi
from optmi.inputs.limits import MAX_ENTRY_CELLS
from optmi.math import bivariate_normal_cdf, normal_cdf
from optmi.models.firms import Firms


def entry_game(
    data: Any,
    *,
    entry: Mapping[str, str],
    covariates: Mapping[str, Mapping[str, str]] | None = None,
    parameters: Mapping[str, tuple[float, float]] | None = None,
    cluster: Any = None,
    missing: str = "raise",
) -> "optmi.MomentInequalities":
    """The entry game of section 6 in Andrews and Kwon (2022), with any rule for choosing among equilibria.

    A firm that enters earns constant + covariates @ coefficients + rival * (the other enters) + a shock. The shocks
    are standard normal with correlation rho. In each cell of the covariates, the shares of markets with no entrant
    and with two are equalities. The share with only the second firm lies between the chance that this is the only
    equilibrium and the chance that it is one. The cells' own shares count as known.

    Args:
        data: A pandas or Polars frame, or a mapping of arrays or lists, with a row for each market.
        entry: For each of the two firms, its name and the column that is 1 where it enters and 0 where not.
        covariates: For each firm, its covariates' labels and columns. They must take few values.
        parameters: Ranges that replace the defaults: (-10, 10) for "<firm> constant" and "<firm> <label>",
            (-10, 0) for "<firm> rival", and (0, 0.85) for "rho".
        cluster: A column's name, or a label for each market. Clusters are then the independent units.
        missing: "raise", or "drop" to leave out markets with a missing value.

    Returns:
        The model (6.2), with six inequalities for each cell: each equality is written as two.

    Raises:
        InputError: If there are not two firms, a column of entry holds other values than 0 and 1, the covariates
            make too many cells, a name is unknown, or a rival's effect may be positive.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> alone = np.random.default_rng(0).normal(0.5, size=(2, 400))  # each firm's profit with no rival
        >>> a = (alone[0] > 1) | (alone[0] > 0) & (alone[1] <= 1)  # a rival costs 1, and A moves first
        >>> markets = {"a": a, "b": alone[1] > a}
        >>> game = optmi.models.entry_game(markets, entry={"A": "a", "B": "b"})
        >>> fit = game.fit(draws=200)
        >>> truth = {"A constant": 0.5, "A rival": -1, "B constant": 0.5, "B rival": -1, "rho": 0}
        >>> fit.test(truth, method="gms").reject
        False
        >>> fit.test(truth | {"A rival": 0, "B rival": 0}, method="gms").reject
        True
    """
    firms = Firms.parse(entry, covariates, most=2)
    ranges = firms.ranges(parameters)
    for name in (f"{firm} rival" for firm in entry):
        if max(ranges[name]) > 0:
            raise optmi.InputError(
                f"The range of {name!r} must not reach above 0: these moments are for rivals."
            )
    return optmi.MomentInequalities(
        _Moments(firms), data, ranges, cluster=cluster, missing=missing, event_size=1
    )


class _Moments:
    """(6.2), six inequalities for each cell. Each equality is written as two of them, as in the paper."""

    def __init__(self, firms: Firms) -> None:
        self.entry, self.covariates, self.columns = firms.entry, firms.covariates, firms.columns

    def __call__(self, w: Mapping[str, Any], theta: Mapping[str, Any]) -> dict[str, Any]:
        first, second = (_zero_or_one(w, column) for column in self.entry.values())
        moments: dict[str, Any] = {}
        only = list(self.entry)[1]
        for x, inside in self._cells(w, len(first)):
            none, both, least, most = (inside.mean() * each for each in self._probabilities(x, theta))
            cell = ", ".join(f"{column}={value:g}" for column, value in x.items()) or "all markets"
            moments |= {
                f"neither enters, at least | {cell}": (inside & ~first & ~second) - none,
                f"neither enters, at most | {cell}": none - (inside & ~first & ~second),
                f"only {only} enters, at least | {cell}": (inside & ~first & second) - least,
                f"only {only} enters, at most | {cell}": most - (inside & ~first & second),
                f"both enter, at least | {cell}": (inside & first & second) - both,
                f"both enter, at most | {cell}": both - (inside & first & second),
            }
        return moments

    def _cells(self, w: Mapping[str, Any], n: int) -> Iterator[tuple[dict[str, float], Any]]:
        levels = [np.unique(w[column]).tolist() for column in self.columns]
        if math.prod(map(len, levels)) > MAX_ENTRY_CELLS:
            counts = ", ".join(f"{column!r} takes {len(each)}" for column, each in zip(self.columns, levels))
            raise optmi.InputError(
                f"The covariates make more than {MAX_ENTRY_CELLS} cells ({counts} values). "
                "Make them discrete, for example 1 at or above the median and 0 below."
            )
        for values in itertools.product(*levels):
            inside = np.ones(n, dtype=bool)
            for column, value in zip(self.columns, values):
                inside &= w[column] == value
            if inside.any():
                yield dict(zip(self.columns, values)), inside

    def _probabilities(self, x: Mapping[str, float], theta: Mapping[str, Any]) -> tuple[Any, Any, Any, Any]:
        """Of no entrant, of two, and the least and greatest of the second firm alone."""
        # A firm enters an empty market if its shock is above `alone`, and joins its rival if above `joins`.
        alone = [
            -theta[f"{firm} constant"]
            - sum(theta[f"{firm} {label}"] * x[column] for label, column in own.items())
            for firm, own in self.covariates.items()
        ]
        joins = [cut - theta[f"{firm} rival"] for firm, cut in zip(self.entry, alone)]
        (none, low_high), (high_low, high_high) = (
            [bivariate_normal_cdf(a, b, theta["rho"]) for b in (alone[1], joins[1])]
            for a in (alone[0], joins[0])
        )
        both = 1 - normal_cdf(joins[0]) - normal_cdf(joins[1]) + high_high
        most = normal_cdf(joins[0]) - high_low
        either_could_be_alone = high_high - high_low - low_high + none
        return none, both, most - either_could_be_alone, most


def _zero_or_one(w: Mapping[str, Any], column: str) -> Any:
    other = (w[column] != 0) & (w[column] != 1)
    if other.any():
        raise optmi.InputError(
            f"Column {column!r} must be 1 for entry and 0 otherwise, but holds {w[column][other][0]:g}."
        )
    return w[column] == 1

"""Firms that choose entry and then prices, as an incomplete model (Li and Henry, 2026, section 5)."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import optmi
from optmi.models import oligopoly
from optmi.models.firms import with_ranges
from optmi.models.markets import PARTS, Markets

Columns = Mapping[str, Any]
Theta = Mapping[str, float]
Covariates = Mapping[str, Mapping[str, str | float]]

SHOCKS = ("xi", "eta", "nu")  # of demand, marginal cost and fixed cost, in the order of PARTS
SPREADS = tuple(f"sd {shock}" for shock in SHOCKS)
CORRELATIONS = ("corr xi eta", "corr xi nu", "partial corr eta nu")
COEFFICIENT = (-10.0, 10.0)
RANGES = {
    "rho": (0.1, 10.0),
    "lambda": (0.0, 0.95),
    **dict.fromkeys(SPREADS, (0.05, 10.0)),
    **dict.fromkeys(CORRELATIONS, (-0.95, 0.95)),
}
MARKETS_AT_ONCE = 4_096  # bounds the memory, since a market may need every profile of entry


def entry_pricing_game(
    data: Any,
    *,
    entry: Mapping[str, str],
    price: Mapping[str, str],
    share: Mapping[str, str],
    size: str,
    demand: Covariates,
    cost: Covariates,
    fixed_cost: Covariates,
    potential: Mapping[str, str] | None = None,
    parameters: Mapping[str, tuple[float, float]] | None = None,
    price_unit: float = 100,
    groups: str | Sequence[str] | None = None,
    missing: str = "raise",
) -> "optmi.IncompleteModel":
    """A game in which firms enter a market and then set prices, and any Nash equilibrium may be played.

    Demand is nested logit (5.1), with the firms in one nest. A firm's mean utility is ``demand index - rho * price
    + xi``, and its marginal cost is ``exp(cost index + eta) / price_unit``. Prices solve (5.2). An entrant earns
    ``price_unit * (price - marginal cost) * size * share - exp(fixed cost index + nu + common shock)``, which is (5.3).
    Each index is a constant plus covariates, whose coefficients the firms share by label.

    Each firm's (xi, eta, nu) is normal, and independent of the other firms'. The common shock is standard normal.
    The discrepancy is OTY, and only markets with the same potential entrants are matched.

    Args:
        data: A pandas or Polars frame, or a mapping of arrays or lists, with a row for each market.
        entry: For each firm, the column that is 1 where it enters and 0 where it does not.
        price: For each firm, the column of its price. It is 0 or missing where the firm stays out.
        share: The same for its share of ``size``.
        size: The column of the number of consumers.
        demand: For each firm, a mapping from a label to a column, or to a number, such as 1 for the firm's own dummy.
            A firm that lacks a label has 0 for it. A column may be missing where no firm that uses it can enter.
        cost: The same for the marginal cost.
        fixed_cost: The same for the fixed cost.
        potential: For each firm, the column that is 1 where it can enter. A firm that is left out always can.
        parameters: Ranges that replace the defaults, by name. The names are "demand constant", "demand <label>",
            and the same for "cost" and "fixed cost" (-10 to 10); "rho" (0.1 to 10); "lambda" (0 to 0.95); "sd xi",
            "sd eta" and "sd nu" (0.05 to 10); and "corr xi eta", "corr xi nu" and "partial corr eta nu", which is
            given xi (-0.95 to 0.95).
        price_unit: The money in one unit of price. The paper has prices in $100, and costs in dollars.
        groups: A column, or a list of them, that splits the markets further. It must not depend on the outcomes.
            Groups of about 100 markets are fast.
        missing: "raise", or "drop" to leave out markets with any other missing value.

    Returns:
        The game as an incomplete model. Its latents are standard normals: one for each firm's xi, then for each
        eta, then for each nu, and last the common shock.

    Raises:
        InputError: If there are fewer than two firms or more than eight, a name is unknown, a range allows a
            covariance that is not positive definite, a firm enters where it cannot, an entrant's price is not
            positive, shares are outside (0, 1), or a group is too large. A question raises it too if prices do not
            converge.

    Examples:
        In every market one firm enters alone, at a price of 2.

        >>> import numpy as np
        >>> import optmi
        >>> a = np.arange(60) % 2
        >>> markets = {"a": a, "b": 1 - a, "pa": 2 * a, "pb": 2 - 2 * a, "sa": a / 10, "sb": (1 - a) / 10}
        >>> game = optmi.models.entry_pricing_game(
        ...     markets | {"people": np.full(60, 100)}, size="people", demand={}, cost={}, fixed_cost={},
        ...     entry={"A": "a", "B": "b"}, price={"A": "pa", "B": "pb"}, share={"A": "sa", "B": "sb"},
        ... )
        >>> theta = {"demand constant": 1, "cost constant": 5, "fixed cost constant": -5, "rho": 1.5, "lambda": 0.2}
        >>> theta |= {"sd xi": 1, "sd eta": 0.3, "sd nu": 1}
        >>> theta |= {"corr xi eta": 0, "corr xi nu": 0, "partial corr eta nu": 0}
        >>> game.fit(draws=99).test(theta).reject  # with fixed costs so low, both would enter
        True
    """
    markets = Markets.parse(entry, price, share, size, (demand, cost, fixed_cost), potential)
    if (
        isinstance(price_unit, bool)
        or not isinstance(price_unit, numbers.Real)
        or not 0 < float(price_unit) < math.inf
    ):
        raise optmi.InputError(f"price_unit must be a positive number, not {price_unit!r}.")
    coefficients = [f"{part} {label}" for part in PARTS for label in ("constant", *markets.labels(part))]
    ranges = with_ranges(dict.fromkeys(coefficients, COEFFICIENT) | RANGES, parameters)
    _check(ranges)
    splits = markets.splits(groups)
    return optmi.IncompleteModel(
        markets.table(data, splits),
        ranges,
        outcome=markets.outcomes,
        covariates=markets.exogenous,
        latent=[stats.norm()] * (len(SHOCKS) * len(markets.entry) + 1),
        predict=_Game(markets, float(price_unit)).predict,
        groups=splits or None,
        missing=missing,
    )


def _check(ranges: Mapping[str, tuple[float, float]]) -> None:
    if min(ranges["rho"]) <= 0:
        raise optmi.InputError(
            "The range of 'rho' must lie above 0: utility falls by rho for each unit of price."
        )
    if min(ranges["lambda"]) < 0 or max(ranges["lambda"]) >= 1:
        raise optmi.InputError("The range of 'lambda' must start at 0 or above, and end below 1. Narrow it.")
    singular = [name for name in SPREADS if min(ranges[name]) <= 0]
    singular += [name for name in CORRELATIONS if max(map(abs, ranges[name])) >= 1]
    if singular:
        raise optmi.InputError(
            f"The range of {singular[0]!r} allows a covariance of the shocks that is not positive definite. Keep "
            "standard deviations above 0, and correlations strictly between -1 and 1."
        )


def _root(theta: Theta) -> Any:
    """The Cholesky factor of the covariance of (xi, eta, nu). Any correlations inside (-1, 1) give one."""
    first, second, partial = (theta[name] for name in CORRELATIONS)
    rest = math.sqrt(1 - second**2)
    unit = [
        [1, 0, 0],
        [first, math.sqrt(1 - first**2), 0],
        [second, rest * partial, rest * math.sqrt(1 - partial**2)],
    ]
    return np.array([[theta[name]] for name in SPREADS]) * unit


@dataclass(frozen=True)
class _Game:
    markets: Markets
    price_unit: float

    def predict(self, u: Any, x: Columns, theta: Theta) -> tuple[Any, dict[str, Any]]:
        """Every equilibrium of every market, with its entry, prices and shares."""
        rows, outcomes = [], []
        for run in np.array_split(np.arange(len(u)), math.ceil(len(u) / MARKETS_AT_ONCE)):
            part = slice(run[0], run[-1] + 1)
            market, y = self._equilibria(u[part], {name: values[part] for name, values in x.items()}, theta)
            rows.append(run[market])
            outcomes.append(y)
        return np.concatenate(rows), dict(zip(self.markets.outcomes, np.hstack(outcomes)))

    def _equilibria(self, u: Any, x: Columns, theta: Theta) -> tuple[Any, Any]:
        markets, rho, nesting = self.markets, theta["rho"], theta["lambda"]
        size = x[markets.size]
        shocks = np.tensordot(_root(theta), u[:, :-1].T.reshape(len(SHOCKS), -1, len(u)), axes=1)
        utility, log_cost, log_fixed = (
            self._index(part, x, theta, shock) for part, shock in zip(PARTS, shocks)
        )
        with np.errstate(over="ignore"):  # a firm with an infinite cost stays out
            cost = np.exp(log_cost) / self.price_unit
            appeal = utility - rho * cost
        burden = log_fixed + (u[:, -1] - np.log(self.price_unit * size / rho))
        try:
            played = oligopoly.equilibria(appeal, burden, markets.can_enter(x), nesting)
        except oligopoly.Unsettled as error:
            raise optmi.InputError(
                f"The prices do not converge in a market of size {size[error.args[0]]:g}, with {dict(theta)}. "
                "Keep 'lambda' below 0.99, and narrow ranges or rescale covariates that make utilities huge."
            ) from None
        prices = np.where(played.enters, cost[:, played.market] + (1 - nesting) / rho * played.markup, 0)
        return played.market, np.vstack([played.enters, prices, played.share])

    def _index(self, part: str, x: Columns, theta: Theta, shock: Any) -> Any:
        index = shock + theta[f"{part} constant"]
        for line, own in zip(index, self.markets.covariates[part].values()):
            for label, column in own.items():
                line += theta[f"{part} {label}"] * (x[column] if isinstance(column, str) else column)
        return index

"""The columns of the game of entry and prices, and the checks on what they hold."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import optmi
from optmi.inputs.data import Data, to_floats
from optmi.inputs.limits import MAX_FIRMS
from optmi.models.firms import Firms, check_firms, covariates_by_firm

PARTS = ("demand", "cost", "fixed cost")


@dataclass(frozen=True)
class Markets:
    """Column names by firm. ``covariates`` goes by part, firm and label, and may hold a number for a column."""

    entry: dict[str, str]
    price: dict[str, str]
    share: dict[str, str]
    size: str
    covariates: dict[str, dict[str, dict[str, str | float]]]
    potential: dict[str, str]

    @classmethod
    def parse(
        cls, entry: Any, price: Any, share: Any, size: Any, covariates: Sequence[Any], potential: Any
    ) -> "Markets":
        firms = Firms.parse(entry, None, MAX_FIRMS).entry
        if not isinstance(size, str):
            raise optmi.InputError(f"size must be a column's name, not {size!r:.80}.")
        markets = cls(
            _by_firm("entry", entry, firms, every=True),
            _by_firm("price", price, firms, every=True),
            _by_firm("share", share, firms, every=True),
            size,
            {part: _covariates(part.replace(" ", "_"), each, firms) for part, each in zip(PARTS, covariates)},
            _by_firm("potential", {} if potential is None else potential, firms, every=False),
        )
        if repeated := [name for name in markets.outcomes if markets.outcomes.count(name) > 1]:
            raise optmi.InputError(
                f"Column {repeated[0]!r} is named twice in entry, price and share. Give each firm three of its own."
            )
        return markets

    @property
    def outcomes(self) -> list[str]:
        return [*self.entry.values(), *self.price.values(), *self.share.values()]

    @property
    def exogenous(self) -> list[str]:
        used = (column for firm in self.entry for column in self._used_by(firm))
        return list(dict.fromkeys([self.size, *used, *self.potential.values()]))

    def labels(self, part: str) -> list[str]:
        return list(dict.fromkeys(label for own in self.covariates[part].values() for label in own))

    def can_enter(self, x: Mapping[str, Any]) -> Any:
        """A line for each firm."""
        always = np.ones(len(x[self.size]), dtype=bool)
        return np.array([x[self.potential[f]] != 0 if f in self.potential else always for f in self.entry])

    def splits(self, groups: Any) -> list[str]:
        """The columns whose values make the groups."""
        names = [groups] if isinstance(groups, str) else [] if groups is None else groups
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise optmi.InputError(f"groups must be a column's name or a list of names, not {groups!r:.80}.")
        if both := [name for name in names if name in self.outcomes]:
            raise optmi.InputError(
                f"groups must not depend on the outcomes, and {both[0]!r} is one. Remove it."
            )
        return [*self.potential.values(), *names]

    def table(self, source: Any, splits: Sequence[str]) -> pd.DataFrame:
        """The columns in use, checked, with 0 for a blank that the game itself explains.

        Dropping such markets would select on the outcomes. Other blanks stay, for the rule on missing values.
        """
        data = Data(source)
        columns = {name: _numbers(data, name) for name in (*self.outcomes, *self.exogenous)}
        needed = {name: np.zeros(data.n, dtype=bool) for name in columns}
        for firm, can in zip(self.entry, self.can_enter(columns)):
            for name in (self.entry[firm], *self._used_by(firm)):
                needed[name] |= can
            for name in (self.price[firm], self.share[firm]):
                needed[name] |= can & (columns[self.entry[firm]] != 0)
        for name in needed.keys() - {self.size, *self.potential.values()}:
            columns[name][np.isnan(columns[name]) & ~needed[name]] = 0
        self._check(columns, data)
        return pd.DataFrame({name: data.unchecked(name) for name in splits} | columns, data.index)

    def _used_by(self, firm: str) -> list[str]:
        return [
            each for part in self.covariates.values() for each in part[firm].values() if isinstance(each, str)
        ]

    def _check(self, columns: Mapping[str, Any], data: Data) -> None:
        def refuse(name: str, wrong: Any, rule: str) -> None:
            if (wrong := wrong & ~np.isnan(columns[name])).any():
                row = int(np.argmax(wrong))
                raise optmi.InputError(
                    f"Column {name!r} holds {columns[name][row]:.15g} at row {data.label(row)!r}. {rule}"
                )

        for name in (*self.entry.values(), *self.potential.values()):
            refuse(name, (columns[name] != 0) & (columns[name] != 1), "It must be 1 for yes and 0 for no.")
        refuse(self.size, columns[self.size] <= 0, "A market's size must be positive.")
        total = np.zeros(data.n)
        for firm, can in zip(self.entry, self.can_enter(columns)):
            entry, price, share = (names[firm] for names in (self.entry, self.price, self.share))
            enters, out = columns[entry] == 1, columns[entry] == 0
            rule = (
                f"But {firm!r} cannot enter there, by {self.potential.get(firm)!r}. Correct one of the two."
            )
            refuse(entry, enters & ~can, rule)
            refuse(price, enters & (columns[price] <= 0), "An entrant's price must be positive.")
            rule = (
                "An entrant's share must lie strictly between 0 and 1. Divide its sales by the market's size."
            )
            refuse(share, enters & ((columns[share] <= 0) | (columns[share] >= 1)), rule)
            for name in (price, share):
                refuse(
                    name,
                    out & (columns[name] != 0),
                    f"But {firm!r} stays out there. Use 0, or leave it blank.",
                )
            total += columns[share]
            rule = "With it the shares sum to 1 or more. They must be of all consumers, buyers or not."
            refuse(share, total >= 1, rule)


def _by_firm(option: str, given: Any, firms: Mapping[str, str], every: bool) -> dict[str, str]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given.values()):
        raise optmi.InputError(f"{option} must map each firm to a column's name, not {given!r:.80}.")
    check_firms(given, firms)
    if every and (absent := [firm for firm in firms if firm not in given]):
        raise optmi.InputError(f"{option} has no column for the firm {absent[0]!r}. Add it.")
    return {firm: given[firm] for firm in firms if firm in given}


def _covariates(option: str, given: Any, firms: Mapping[str, str]) -> dict[str, dict[str, str | float]]:
    by_firm = covariates_by_firm(option, given, firms)
    for firm, own in by_firm.items():
        if "constant" in own:
            raise optmi.InputError(f"{option} has a constant already. Give that of {firm!r} another label.")
        for label, value in own.items():
            if not isinstance(value, str) and not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise optmi.InputError(
                    f"{option}[{firm!r}][{label!r}] must be a column's name or a number, not {value!r:.80}."
                )
    return by_firm


def _numbers(data: Data, name: str) -> Any:
    values = to_floats(data.unchecked(name), f"Column {name!r}", data.label)
    if values.ndim != 1:
        raise optmi.InputError(f"Column {name!r} has shape {values.shape}. Give each of its columns a name.")
    return values

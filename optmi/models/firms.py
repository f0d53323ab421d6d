"""The firms of an entry game and the parameters of their profits, which the ready-made games share."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import optmi

RANGES = {"constant": (-10.0, 10.0), "covariate": (-10.0, 10.0), "rival": (-10.0, 0.0), "rho": (0.0, 0.85)}


@dataclass(frozen=True)
class Firms:
    """For each firm, its column of entry, and its covariates as a mapping from label to column."""

    entry: dict[str, str]
    covariates: dict[str, dict[str, str]]

    @classmethod
    def parse(cls, entry: Any, covariates: Any, most: int) -> "Firms":
        if not isinstance(entry, Mapping) or not 2 <= len(entry) <= most:
            count = "two" if most == 2 else f"2 to {most}"
            raise optmi.InputError(
                f"entry must map each of {count} firms to its column of 0 and 1, "
                f"as in {{'A': 'a', 'B': 'b'}}, not {entry!r:.80}."
            )
        if len(set(map(str, entry.values()))) < len(entry):
            raise optmi.InputError("Two firms in entry share a column. Give each its own.")
        return cls(dict(entry), covariates_by_firm("covariates", covariates, entry))

    @property
    def columns(self) -> list[str]:
        """The covariates' columns, each once."""
        return list(dict.fromkeys(column for own in self.covariates.values() for column in own.values()))

    def ranges(self, given: Any) -> dict[str, tuple[float, float]]:
        """Every parameter's range: the user's where one is given, and otherwise the default."""
        pairs = []
        for firm, own in self.covariates.items():
            kinds = [("constant", "constant"), *((label, "covariate") for label in own), ("rival", "rival")]
            pairs += [(f"{firm} {label}", RANGES[kind]) for label, kind in kinds]
        ranges = dict(pairs) | {"rho": RANGES["rho"]}
        if len(ranges) <= len(pairs):
            raise optmi.InputError(
                "Two parameters would share a name. Rename the firm or the covariate's label, which cannot be "
                "'constant' or 'rival'."
            )
        return with_ranges(ranges, given)


def covariates_by_firm(option: str, given: Any, firms: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """Each firm's mapping from label to column, which is empty for a firm that was left out."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(own, Mapping) for own in given.values()):
        raise optmi.InputError(
            f"{option} must map each firm to its labels and columns, as in {{'A': {{'size': 'market_size'}}}}."
        )
    check_firms(given, firms)
    return {firm: dict(given.get(firm, {})) for firm in firms}


def check_firms(given: Mapping[str, Any], firms: Mapping[str, str]) -> None:
    for firm in given:
        if firm not in firms:
            raise _unknown("firm", firm, firms)


def with_ranges(defaults: Mapping[str, tuple[float, float]], given: Any) -> dict[str, tuple[float, float]]:
    """The default ranges, with the user's in their place where one is given."""
    ranges, given = dict(defaults), {} if given is None else given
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
    return ranges


def _unknown(kind: str, name: Any, valid: Mapping[str, Any]) -> optmi.InputError:
    folded = {str(each).casefold(): each for each in valid}
    nearest = folded[difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0)[0]]
    return optmi.InputError(
        f"Unknown {kind} {name!r}. Did you mean {nearest!r}? The choices are {list(valid)}."
    )

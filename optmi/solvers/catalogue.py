"""Each family's formulations: the keywords of ``formulation``, and the special-purpose solvers."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from optmi.inputs import checks


class Entry(NamedTuple):
    """One formulation. A test holds the table in ``solvers.md`` to these."""

    keywords: tuple[str, ...] = ()
    specials: tuple[str, ...] = ()


Family = Mapping[str, Entry]

_OF_AN_END = Entry(
    (
        "target",
        "side",
        "method",
        "statistic",
        "alpha",
        "selection",
        "alpha1",
        "rho",
        "second",
        "terms",
        "aids",
    )
)
INEQUALITIES: Family = {
    "index": Entry(("aids",)),
    "relaxation": Entry(("aids",)),
    "index-upper": Entry(("draw", "branch", "aids"), ("grid",)),
    "index-lower": Entry(("draw", "branch", "aids")),
    "spur1": Entry(("draw", "branch", "aids"), ("grid",)),
    "projection": _OF_AN_END,
    "node": _OF_AN_END,
    "qlr": Entry(("theta", "statistic"), ("pivoting",)),
    "profiled-qlr": Entry(("theta",), ("vertices",)),
    "calibration": Entry(("theta", "target", "draw", "rho"), ("pivoting",)),
    "gcc": Entry(("target", "side", "value"), ("least-distance",)),
    "linear-bound": Entry(("target", "side")),
}
GMM: Family = {
    "criterion": Entry(("step", "draw"), ("closed-form", "newton")),
    "empirical-likelihood": Entry((), ("newton",)),
}
SENSITIVITY: Family = {
    "modulus": Entry(("ball", "delta"), ("closed-form", "homotopy")),
    "bias-variance": Entry(("ball", "bias"), ("closed-form", "homotopy")),
    "noncentrality": Entry(("ball",), ("closed-form", "enumeration")),
    "worst-bias": Entry(("ball", "weight")),
}
LINEAR: Family = {
    "profiled-max": Entry(("value",), ("vertices",)),
    "profiled-qlr": Entry(("value",), ("vertices",)),
}
TRANSPORT: Family = {
    "transport": Entry(("theta",), ("assignment", "network-simplex")),
    "worst-case": Entry(("theta", "draw"), ("column-generation",)),
}


def check(family: Family, name: str, keywords: Iterable[str]) -> None:
    """Refuse an unknown formulation or keyword."""
    entry = family[checks.choice("formulation", name, family)]
    for keyword in keywords:
        checks.choice(f"keyword of {name!r}", keyword, entry.keywords)

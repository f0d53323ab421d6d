"""The five rules of moment selection, (4.4) to (4.6) of Andrews and Jia (2008).

A rule gives phi: what is added to each moment's draws. 0 treats it as binding, and inf leaves it out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.functions import Functions
from optmi.inputs.limits import MAX_MMSC

Rule: TypeAlias = str | Callable[[Array], Array]

NAMES = ("t", "shrink", "threshold", "mmsc")  # rules 1, 3, 4 and 5. Rule 2 is the user's function.

_PROBES = np.concatenate([-np.geomspace(100, 0.01, 9), np.linspace(0, 5, 101), np.geomspace(6, 100, 9)])


class Own:
    """The user's rule as it is now. It equals another only if both are copies of the same code and globals."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        values, self._functions = _psi(function, _PROBES), Functions()
        self._call = self._functions.add("selection", function)
        packed = self._functions.fix(partial(_values, self._call), _PROBES)
        self._key = (packed, values.tobytes()) if packed else id(self)

    def __call__(self, xi: Array) -> Any:
        return self._call(xi)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Own) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def identity(self) -> str:
        """What tells it from any other in a checkpoint."""
        return self._functions.identity(_PROBES[None])


def fixed(rule: Any) -> Any:
    """A name as it is, or a function that later changes to its globals do not reach."""
    if isinstance(rule, str):
        return rule
    return Own(checks.function("selection", rule, "the slackness xi, or the name of a rule,"))


def check(rule: Any, inequalities: int) -> None:
    """Refuse a rule that is unknown, too large, or outside the theory."""
    if not callable(rule):
        if checks.choice("selection", rule, NAMES) == "mmsc" and inequalities > MAX_MMSC:
            raise InputError(
                f"selection='mmsc' tries every subset of the inequalities, and {inequalities:,} are past its "
                f"limit of {MAX_MMSC}. Use selection='t'."
            )
        return
    values = _psi(rule, _PROBES)
    if values[_PROBES <= 0].any() or (values[1:] < values[:-1] * (1 - 1e-12)).any():
        raise InputError(
            "A selection function must be 0 wherever the slackness xi is at most 0, and must never decrease. "
            "Otherwise the test can reject too often. An example is lambda xi: np.maximum(xi - 1, 0) ** 2."
        )


def elementwise(rule: Rule, t: Array, kappa: float) -> Array:
    """Phi of rules 1 to 4, for inequalities' t values of any shape."""
    if callable(rule):
        return _psi(rule, (t / kappa).ravel()).reshape(t.shape)
    if rule == "shrink":
        return np.maximum(t / kappa, 0.0)
    return np.where(t <= kappa, 0.0, np.inf if rule == "t" else t)


def mmsc(t: Array, kappa: float, equalities: int, statistic: Callable[[Array], Array]) -> Array:
    """Phi of rule 5. ``statistic`` takes (k, problems) values, and is on the squared scale."""
    chosen = subsets(len(t) - equalities, equalities)
    criterion = statistic(np.where(chosen, -t / kappa, 0.0).T) - chosen.sum(axis=1)  # (4.5)
    return np.where(chosen[::-1][np.argmin(criterion[::-1])], 0.0, np.inf)  # a tie keeps the moment


def subsets(inequalities: int, equalities: int) -> NDArray[np.bool_]:
    """Every selection vector. Row s has inequality j if bit j of s is set, and has every equality."""
    bits = np.arange(1 << inequalities)[:, None] >> np.arange(inequalities) & 1
    return np.hstack([bits, np.ones((len(bits), equalities))]).astype(bool)


def describe(rule: Rule) -> str:
    return "the function given as selection" if callable(rule) else f"selection={rule!r}"


def _values(function: Callable[[Any], Any], xi: Array) -> list[Array]:
    return [_psi(function, xi)]


def _psi(function: Callable[[Any], Any], xi: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            try:
                values = np.array(function(xi.copy()), dtype=float, ndmin=1)
            except (TypeError, ValueError):  # written for one number at a time
                values = np.array([function(each) for each in xi.tolist()], dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"selection must be a function of one argument, the slackness xi: {error}"
        ) from error
    if values.shape != xi.shape:
        raise InputError(
            f"The selection function must give one value for each xi, not the shape {values.shape}."
        )
    if not (values >= 0).all():
        at = int(np.argmin(values >= 0))
        raise InputError(
            f"The selection function gives {values[at]} at xi = {xi[at]:g}. It must be from 0 to inf."
        )
    return values

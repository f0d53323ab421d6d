"""Checks of single options, and the message for a misspelt name."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError

Array = NDArray[np.float64]


def listing(names: Iterable[Any], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def unknown(kind: str, name: Any, valid: Iterable[Any]) -> InputError:
    """The error for a name that does not exist. It offers the nearest valid one, ignoring case."""
    names = list(valid)
    folded = {str(each).casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.4)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f" The choices are {listing(names)}." if names else " There are none to choose from."
    return InputError(f"Unknown {kind} {name!r}.{hint}{choices}")


def choice(name: str, value: Any, valid: Iterable[Any]) -> Any:
    """Return ``value`` if it is one of ``valid``."""
    options = list(valid)
    scalar = value is None or isinstance(value, str | numbers.Number)
    if not scalar or isinstance(value, bool) or value not in options:
        raise unknown(name, value, options)
    return value


def integer(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return ``value`` as an int in ``[least, most]``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name}={int(value):,} is past the limit of {most:,}. Use a smaller value.")
    return int(value)


def number(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return ``value`` as a float. NaN is refused, and so is infinity unless ``infinite`` is set."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{name} must be a number, not {value!r}.")
    if math.isinf(value) and not infinite:
        raise InputError(f"{name} must be finite, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return ``value`` as a finite float above zero."""
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return float(value)


def non_negative(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return ``value`` as a float of zero or more."""
    if number(name, value, infinite=infinite) < 0:
        raise InputError(f"{name} must be zero or more, not {value!r}.")
    return float(value)


def level(value: Any, name: str = "alpha") -> float:
    """Return a significance level, strictly between 0 and 1."""
    if not 0 < number(name, value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}. For 95%, use 0.05.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return a true or false option."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def function(name: str, value: Any, signature: str) -> Any:
    """Return ``value`` if it can be called."""
    if not callable(value):
        raise InputError(f"{name} must be a function of {signature}, not {type(value).__name__}.")
    return value


def enough_draws(draws: int, alpha: float) -> None:
    """Refuse a quantile that would be the largest draw, which is lower than the quantile asked for."""
    if draws * alpha < 1 - 1e-9:
        raise InputError(
            f"{draws} draws are too few for a tail probability of {alpha:g}. "
            f"Use draws={math.ceil(1 / alpha - 1e-9)} or more."
        )


def matching(kind: str, chosen: Any, names: Iterable[str]) -> list[str]:
    """The names that the user chose: by one name, by several, or by a function that says so of each."""
    names = list(names)
    if not callable(chosen):
        several = chosen if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
        return [choice(kind, name, names) for name in several]
    if not (found := list(filter(chosen, names))):
        raise InputError(f"The function matches no {kind}. The names are {listing(names)}.")
    return found

"""The methods by name, and which options each has theory for."""

from typing import Any

from optmi.errors import InputError
from optmi.inequalities import statistics
from optmi.inequalities.methods.base import Method, Setting
from optmi.inequalities.methods.gms import GMS
from optmi.inputs import checks

ROBUST = ("spur2", "spur1")  # the fit builds these itself, since they need its searches
CLASSES: dict[str, type[Method]] = {"gms": GMS}
NAMES = (*ROBUST, *CLASSES)
SPECIAL_SOLVERS: dict[str, tuple[str, ...]] = {"qlr": ()}


def statistic_for(method: str, statistic: Any) -> str:
    """The statistic that a method uses, given the user's choice or None."""
    return "mmm" if statistic is None else checks.choice("statistic", statistic, statistics.NAMES)


def check(method: str, setting: Setting) -> None:
    """Refuse a combination that has no theory behind it, with the reason."""
    if method in ROBUST and setting.selection != "t":
        raise InputError(f"The theory of {method} is for selection='t'. Use method='gms' or 'rms' for another rule.")

"""The statistics by name."""

from functools import cache
from typing import Any

from optmi.errors import InputError
from optmi.inequalities.statistics.aqlr import AQLR
from optmi.inequalities.statistics.base import Statistic
from optmi.inequalities.statistics.largest import Largest
from optmi.inequalities.statistics.mmm import MMM
from optmi.inequalities.statistics.qlr import QLR
from optmi.inequalities.statistics.summax import SumMax
from optmi.inputs import checks

STATISTICS: dict[str, Statistic] = {each.name: each() for each in (MMM, QLR, AQLR, Largest, SumMax)}


def statistic_named(name: Any, terms: Any = 2) -> Statistic:
    name, terms = checks.choice("statistic", name, STATISTICS), checks.integer("terms", terms, 1)
    if terms != 2 and name != SumMax.name:
        raise InputError(f"terms is the number of violations in statistic='summax'. {name!r} has none.")
    return STATISTICS[name] if terms == 2 else _sum_of(terms)


_sum_of = cache(SumMax)  # one object for each, so that equal requests are equal

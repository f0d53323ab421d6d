"""The statistics by name."""

from typing import Any

from optmi.inequalities.statistics.aqlr import AQLR
from optmi.inequalities.statistics.base import Statistic
from optmi.inequalities.statistics.largest import Largest
from optmi.inequalities.statistics.mmm import MMM
from optmi.inequalities.statistics.qlr import QLR
from optmi.inequalities.statistics.summax import SumMax
from optmi.inputs import checks

STATISTICS: dict[str, Statistic] = {each.name: each() for each in (MMM, QLR, AQLR, Largest, SumMax)}


def statistic_named(name: Any) -> Statistic:
    return STATISTICS[checks.choice("statistic", name, STATISTICS)]

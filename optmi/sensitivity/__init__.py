"""Optimal intervals when the moment conditions hold only approximately: Armstrong and Kolesár (2019)."""

from optmi.sensitivity.analysis import Sensitivity
from optmi.sensitivity.efficiency import Efficiency
from optmi.sensitivity.interval import RobustInterval
from optmi.sensitivity.linear import invalid_instruments, omitted_variables
from optmi.sensitivity.sets import ConvexSet, CressieReadBall, NormBall
from optmi.sensitivity.specification import BoundTest
from optmi.sensitivity.tables import BiasVariancePath, BoundCurve, SetComparison

__all__ = [
    "BiasVariancePath",
    "BoundCurve",
    "BoundTest",
    "ConvexSet",
    "CressieReadBall",
    "Efficiency",
    "NormBall",
    "RobustInterval",
    "Sensitivity",
    "SetComparison",
    "invalid_instruments",
    "omitted_variables",
]

"""Optimal intervals when the moment conditions hold only approximately: Armstrong and Kolesár (2019).

Start at ``analysis``, which answers the questions. ``experiment`` whitens the inputs,
``criteria`` says what "optimal" means, and ``programs`` hands out the Pyomo models. Each folder uses those above it:

- ``sets``: where the misspecification may lie.
- ``paths``: the bias-variance frontier under a set.
- ``intervals``: the interval around an estimator on it.
- ``bounds``: the J test, the efficiency bounds and the breakdown bound.
"""

from optmi.sensitivity.analysis import Sensitivity
from optmi.sensitivity.bounds.efficiency import Efficiency
from optmi.sensitivity.bounds.specification import BoundTest
from optmi.sensitivity.intervals.interval import RobustInterval
from optmi.sensitivity.intervals.tables import BiasVariancePath, BoundCurve, SetComparison
from optmi.sensitivity.sets.linear import invalid_instruments, omitted_variables
from optmi.sensitivity.sets.shapes import ConvexSet, CressieReadBall, NormBall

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

"""The tests by the names that ``method=`` takes."""

from optmi.linear.methods.base import Method
from optmi.linear.methods.chi_squared import ChiSquared, RefinedChiSquared
from optmi.linear.methods.conditional import Conditional, Hybrid
from optmi.linear.methods.least_favorable import LeastFavorable

METHODS: dict[str, type[Method]] = {
    "hybrid": Hybrid,
    "conditional": Conditional,
    "least-favorable": LeastFavorable,
    "cc": ChiSquared,
    "rcc": RefinedChiSquared,
}

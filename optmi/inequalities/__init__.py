"""Moment inequalities: tests, projections and the misspecification index."""

from optmi.inequalities.fit import InequalityFit
from optmi.inequalities.index.misspecification import Misspecification
from optmi.inequalities.model import MomentInequalities

__all__ = ["InequalityFit", "Misspecification", "MomentInequalities"]

"""Moment inequalities: tests, projections and the misspecification index.

Start with ``model``, the declaration, and ``fit``, the questions. A ``sample`` gives the moments at a theta. Each of
the ``methods`` compares one of the ``statistics`` with a critical value, for which ``rms`` has its tuning.
``searches`` runs the three searches over a ``space`` of thetas, each once: for the ``index``, for each draw's A* in
``spur``, and for the ends of a ``projection``. Both need the simulated ``spreads``.
``intervals`` joins those ends into a result.
"""

from optmi.inequalities.fit import InequalityFit
from optmi.inequalities.misspecification import Misspecification
from optmi.inequalities.model import MomentInequalities

__all__ = ["InequalityFit", "Misspecification", "MomentInequalities"]

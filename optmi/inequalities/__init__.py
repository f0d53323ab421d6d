"""Moment inequalities: tests, projections and the misspecification index.

Start with ``model``, the declaration, and ``fit``, the questions. A ``sample`` gives the moments at a theta. Each of
the ``methods`` compares one of the ``statistics`` with a critical value, for which ``rms`` has its tuning.
``searches`` holds what the questions of a fit share: the ``index``, and each draw's A* in ``a_star``. ``ends`` is the
objective behind a confidence set, whose steps see a test that is ``held``. All three see the moments through a
``space``. ``intervals`` joins the ends into a result, and a ``proof`` bounds what lies beyond them.
"""

from optmi.inequalities.fit import InequalityFit
from optmi.inequalities.misspecification import Misspecification
from optmi.inequalities.model import MomentInequalities

__all__ = ["InequalityFit", "Misspecification", "MomentInequalities"]

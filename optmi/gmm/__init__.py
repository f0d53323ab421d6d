"""GMM with standard errors and a bootstrap that survive misspecification: Lee (2013).

Start at ``model`` and ``fit``, which are what a user sees. From the top down, each room uses only those after it:
``bootstrap/``, ``intervals/``, ``adjusted/``, ``estimation/``, ``minimisation/``, ``sample/``, ``formula/`` and
``dependence/``. ``sensitivity`` hands a fit to that family. ``geometry`` and ``unit_sums`` are the linear
algebra that the rooms share.
"""

from optmi.gmm.bootstrap.result import GMMBootstrap
from optmi.gmm.fit import GMMFit
from optmi.gmm.intervals.hypothesis import GMMTest
from optmi.gmm.model import GMM

__all__ = ["GMM", "GMMBootstrap", "GMMFit", "GMMTest"]

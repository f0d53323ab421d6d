"""GMM with standard errors and a bootstrap that survive misspecification: Lee (2013)."""

from optmi.gmm.bootstrap import GMMBootstrap
from optmi.gmm.fit import GMMFit
from optmi.gmm.model import GMM
from optmi.gmm.tests import GMMTest

__all__ = ["GMM", "GMMBootstrap", "GMMFit", "GMMTest"]

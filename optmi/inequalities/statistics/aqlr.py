"""The adjusted QLR statistic of Andrews and Barwick (2012)."""

import numpy as np

from optmi.inequalities.statistics.qlr import QLR
from optmi.inputs.checks import Array

LEAST_DETERMINANT = 0.012  # their epsilon


class AQLR(QLR):
    """QLR with a ridge on any correlation matrix that is nearly singular."""

    name = "aqlr"
    ridge = LEAST_DETERMINANT

    def matrix(self, correlations: Array) -> Array:
        ridge = np.maximum(LEAST_DETERMINANT - np.maximum(np.linalg.det(correlations), 0.0), 0.0)
        return correlations + np.multiply.outer(ridge, np.eye(correlations.shape[-1]))

"""The weights of lagged products in a HAC variance, and the automatic bandwidth. The source is Andrews (1991)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from optmi.inputs.checks import Array

PERSISTENT = 0.97  # the largest autocorrelation that the rule takes, as it has a pole at 1


class Kernel(NamedTuple):
    """A kernel that gives no negative variance.

    Attributes:
        shape: The weight of a lag, from its share of the scale.
        truncated: Whether the weight ends at the scale. The bandwidth is then the last lag that has one, or the
            scale less 1, as in linearmodels. Otherwise it is the scale.
        order: The power of the lag with which the weight first falls from 1.
        constant: Of the scale that has the least mean squared error.
    """

    name: str
    shape: Callable[[Array], Array]
    truncated: bool
    order: int
    constant: float

    def reach(self, bandwidth: float, longest: int) -> int:
        """The last lag that has a weight, up to the ``longest`` in the data."""
        return min(int(bandwidth), longest) if self.truncated or not bandwidth else longest

    def weights(self, bandwidth: float, last: int) -> Array:
        """Of the lags from 1 to ``last``."""
        return self.shape(np.arange(1.0, last + 1) / (bandwidth + 1 if self.truncated else bandwidth))

    def automatic(self, correlations: Array, rows: int) -> float:
        """Andrews' plug-in bandwidth for series of unit variance, each taken as an AR(1) with this coefficient."""
        rho = np.clip(correlations, -PERSISTENT, PERSISTENT)
        long_run = (1 + rho) / (1 - rho)
        bias = 2 * rho / ((1 - rho) * (1 + rho) if self.order == 1 else (1 - rho) ** 2)
        alpha = np.average(bias**2, weights=long_run**2)
        scale = float(self.constant * (alpha * rows) ** (1 / (2 * self.order + 1)))
        return max(int(np.ceil(scale)) - 1, 0) if self.truncated else scale


def _bartlett(x: Array) -> Array:
    return 1 - x


def _parzen(x: Array) -> Array:
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    angle = 6 * np.pi * x / 5
    return 3 * special.spherical_jn(1, angle) / angle


BARTLETT = Kernel("Bartlett", _bartlett, True, 1, 1.1447)
PARZEN = Kernel("Parzen", _parzen, True, 2, 2.6614)
QUADRATIC_SPECTRAL = Kernel("quadratic spectral", _quadratic_spectral, False, 2, 1.3221)
KERNELS = {  # by linearmodels' names
    **dict.fromkeys(("bartlett", "newey-west"), BARTLETT),
    **dict.fromkeys(("parzen", "gallant"), PARZEN),
    **dict.fromkeys(("qs", "quadratic-spectral", "andrews"), QUADRATIC_SPECTRAL),
}

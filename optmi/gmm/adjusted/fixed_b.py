"""The bias and the noise of a HAC variance, at its own bandwidth: the fixed-b law, as a scaled chi-square.

The approximation is Sun's (2014). It is taken here with each row's own share in the variance.
"""

import numpy as np

from optmi.gmm.dependence.serial import Serial
from optmi.inputs.checks import Array
from optmi.inputs.kernels import PERSISTENT

TOLERATED = 0.9  # of the long-run variance. A kernel that gets this much of it makes a 5% test one of 6.3%
LAGS = 1000  # past which the most persistent AR(1) has no correlation left
LEAST = 0.05  # of it, however little an approximation says that a kernel gets


def freedom(serial: Serial, shares: Array, of_rows: float) -> float:
    """The degrees of freedom, from those that independent rows with these shares would have."""
    return 1 / (1 / of_rows + 2 * float(shares @ serial.lagged(shares, power=2)))


def bias(serial: Serial, series: Array, left: Array, right: Array) -> tuple[float, float]:
    """The share of the long-run variance that the kernel gets, and the most degrees of freedom that it can then have.

    The fit takes some of it, as it correlates the rows' residuals by ``-left' right``. An automatic bandwidth also
    cuts some off, which is judged by taking the (m, rows) ``series`` as AR(1), as that bandwidth does. The result is
    then no surer than that AR(1)'s long-run variance. A user's own bandwidth says that nothing lies beyond it.
    """
    fitted = max(float(np.vdot(left, serial.lagged(right)) + np.vdot(right, serial.lagged(left))), 0.0)
    if not serial.automatic:
        return max(1 - fitted, LEAST), np.inf
    rho, rows, units = _persistence(serial, series, fitted), series.shape[1], serial.chronology.units
    lags = np.arange(1, min(rows // units, LAGS))
    pairs = 2 * rho**lags * (1 - lags * units / rows)
    weights = serial.kernel.weights(serial.bandwidth, serial.kernel.reach(serial.bandwidth, len(lags)))
    reached = float((1 + pairs[: len(weights)] @ weights) / (1 + pairs.sum()))
    reached = min(max(reached, 1 - 2 * (TOLERATED - reached)), 1.0)  # so a large shortfall counts in full
    return max(reached - fitted, LEAST), rows * (1 - rho) / (2 + 2 * rho)


def _persistence(serial: Serial, series: Array, fitted: float) -> float:
    """The first autocorrelation, plus Kendall's bias and a standard error, since too low a value does the harm.

    Both grow with the series' kurtosis. The bias also grows with the fit, counted in means that would take as much.
    """
    rows, squares = series.shape[1], series**2 / np.vdot(series, series)
    rho = np.trace(serial.lag_one(series)) / np.vdot(series, series)
    size = min(rows, 3 / np.vdot(squares, squares) / len(series))
    means = max(fitted * rows / (1 + 2 * serial.lagged(np.ones(rows)).mean()), 1.0)
    rho += (means * (1 + rho) + 2 * rho) / size + np.sqrt(max(1 - rho**2, 0.0) / size)
    return float(np.clip(rho, 0.0, PERSISTENT))

"""Two more local searches, for where Newton's method fails: in a narrow curved valley, and on a kink."""

import numpy as np

from optmi.gmm.geometry import Metric
from optmi.gmm.moments import Mean, Moments
from optmi.gmm.newton import Gauge, Search, newton
from optmi.gmm.quadratic import Quadratic
from optmi.gmm.smoothness import is_kink
from optmi.inputs.checks import Array

EDGE = 0.1  # of the first simplex, in standard errors
TOLERANCE = 1e-6  # of the last
RESTARTS = 6  # a simplex can collapse on a ridge, so its end counts only if a new one stays there
EVALUATIONS = 300  # for each parameter, in one run


def by_stages(moments: Moments, mean: Mean, root: Array, failed: Search, gauge: Gauge) -> Search:
    """Start again under an even weight, whose valley is wide, and go to the true one a factor of ten at a time."""
    point = failed.start
    whitener = gauge.whitener if isinstance(gauge, Metric) else moments.whitener(point)
    _, sizes, directions = np.linalg.svd(np.linalg.solve(whitener.T, root.T).T)
    sizes = sizes / max(sizes[-1], np.finfo(float).eps * sizes[0])
    for cap in 10 ** np.arange(np.log10(sizes[0])):
        stage = newton(
            mean, np.clip(sizes, 1, cap)[:, None] * directions @ whitener, point, moments.box, gauge
        )
        point = point if stage.failure else stage.point
    return newton(mean, root, point, moments.box, gauge)._replace(start=failed.start)


def by_simplex(moments: Moments, mean: Mean, root: Array, failed: Search, gauge: Gauge) -> Search:
    """Go on by Nelder and Mead's method, which needs no derivatives.

    A simplex comes to rest on a plateau too. So its end is a minimum only on a kink, or if Newton's method agrees.
    """
    box, point = moments.box, failed.point
    for _ in range(RESTARTS):
        at = mean.expansion(point)
        metric = gauge if isinstance(gauge, Metric) else gauge(point, at.jacobian)
        before, point = point, _run(moments, mean, root, point, at.jacobian, metric)
        if metric.distance(point - before) < 100 * TOLERANCE:
            if not is_kink(mean, point, metric):
                break
            value = float(np.sum((root @ mean.value(point)) ** 2))
            return Search(
                failed.start, point, value, "", Quadratic(point, at, root, metric, box).unidentified()
            )
    return newton(mean, root, point, box, gauge)._replace(start=failed.start)


def _run(moments: Moments, mean: Mean, root: Array, point: Array, jacobian: Array, metric: Metric) -> Array:
    """One run, along axes in which the criterion is round."""
    from scipy.optimize import minimize

    directions = metric.frame(jacobian[None], root[None]).directions[0]
    axes = metric.axes @ directions[:, directions.any(axis=0)]
    if not axes.size:
        return point
    axes, size = axes / metric.distance(axes.T).max(), axes.shape[1]

    def criterion(step: Array) -> float:
        value = np.sum((root @ mean.value(moments.box.clip(point + axes @ step))) ** 2)
        return float(value) if np.isfinite(value) else np.inf

    options = {
        "initial_simplex": EDGE * np.vstack([np.zeros(size), np.eye(size)]),
        "xatol": TOLERANCE,
        "fatol": np.inf,
        "maxfev": EVALUATIONS * size,
    }
    return moments.box.clip(
        point + axes @ minimize(criterion, np.zeros(size), method="Nelder-Mead", options=options).x
    )

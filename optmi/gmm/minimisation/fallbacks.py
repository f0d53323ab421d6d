"""Two more local searches, for where Newton's method fails: in a narrow curved valley, and on a kink."""

from dataclasses import replace

import numpy as np

from optmi.gmm.geometry import Metric
from optmi.gmm.minimisation.newton import newton
from optmi.gmm.minimisation.objective import Objective, Search
from optmi.gmm.minimisation.quadratic import Quadratic
from optmi.gmm.sample.smoothness import is_kink
from optmi.inputs.checks import Array

EDGE = 0.1  # of the first simplex, in standard errors
TOLERANCE = 1e-6  # of the last
RESTARTS = 6  # a simplex can collapse on a ridge, so its end counts only if a new one stays there
EVALUATIONS = 300  # for each parameter, in one run


def by_stages(objective: Objective, failed: Search) -> Search:
    """Start again under an even weight, whose valley is wide, and go to the true one a factor of ten at a time."""
    point, whitener = failed.start, objective.whitener(failed.start)
    _, sizes, directions = np.linalg.svd(objective.whitened_root(whitener))
    sizes = sizes / max(sizes[-1], np.finfo(float).eps * sizes[0])
    for cap in 10 ** np.arange(np.log10(sizes[0])):
        root = np.clip(sizes, 1, cap)[:, None] * directions @ whitener
        stage = newton(replace(objective, root=root), point)
        point = point if stage.failure else stage.point
    return newton(objective, point)


def by_simplex(objective: Objective, failed: Search) -> Search:
    """Go on by Nelder and Mead's method, which needs no derivatives.

    A simplex comes to rest on a plateau too. So its end is a minimum only on a kink, or if Newton's method agrees.
    """
    point = failed.point
    for _ in range(RESTARTS):
        at = objective.mean.expansion(point)
        metric = objective.metric(point, at.jacobian)
        before, point = point, _run(objective, point, at.jacobian, metric)
        if metric.distance(point - before) < 100 * TOLERANCE:
            if not is_kink(objective.mean, point, metric):
                break
            model = Quadratic(point, at, replace(objective, fixed_metric=metric))
            value = float(np.sum(objective.residual(point) ** 2))
            return Search(failed.start, point, value, "", model.unidentified())
    return newton(objective, point)


def _run(objective: Objective, point: Array, jacobian: Array, metric: Metric) -> Array:
    """One run, along axes in which the criterion is round."""
    from scipy.optimize import minimize

    directions = metric.frame(jacobian[None], objective.root[None]).directions[0]
    axes = metric.axes @ directions[:, directions.any(axis=0)]
    if not axes.size:
        return point
    axes = axes / metric.distance(axes.T).max()
    box, size = objective.moments.box, axes.shape[1]

    def criterion(step: Array) -> float:
        value = np.sum(objective.residual(box.clip(point + axes @ step)) ** 2)
        return float(value) if np.isfinite(value) else np.inf

    simplex = EDGE * np.vstack([np.zeros(size), np.eye(size)])
    options = {"initial_simplex": simplex, "xatol": TOLERANCE, "fatol": np.inf, "maxfev": EVALUATIONS * size}
    found = minimize(criterion, simplex[0], method="Nelder-Mead", options=options)
    return box.clip(point + axes @ found.x)

"""The inputs of a ``Sensitivity``, read from a pyblp result. pyblp itself is not imported."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box, target_value
from optmi.moments.function import plain_scalars
from optmi.search.stencil import central_slope

KINDS = ("sigma", "pi", "rho", "phi", "beta")  # the arrays that hold a result's parameters

# Of a column's largest value. pyblp absorbs effects by iteration, in the regressors and the instruments apart.
SAME = 1e-6

# In standard errors:
AT_OPTIMUM = 0.01  # the longest linear step that still reproduces an estimate
STEP = 1e-3  # of a central difference


def inputs(results: Any, target: Any) -> tuple[dict[str, Any], pd.DataFrame | None]:
    """The arguments of ``Sensitivity``; and the instruments by their moments' names, if they multiply xi itself."""
    _require_demand_only(results)
    instruments, labels = _instruments(results), _labels(results)
    point, names = _floats(results.parameters).ravel(), list(instruments)
    errors = _errors_at_optimum(results, labels)
    box = Box.parse(dict.fromkeys(labels, (None, None)), infinite=True)
    (label, function), *others = box.targets({"target": target} if callable(target) else target).items()
    if others:
        raise InputError("target must be one parameter's label, or one function of theta.")
    estimate = target_value(label, function, box.theta(point))
    if isinstance(target, str):
        gradient = np.eye(len(point))[labels.index(target)]
    else:
        gradient = central_slope(partial(_value, function, box), point, STEP * errors, box)
    return {
        "jacobian": pd.DataFrame(results.moments_jacobian, names, labels),
        "variance": pd.DataFrame(results.moments_covariances, names, names),
        "gradient": pd.Series(gradient, labels, name=label),
        "moments": pd.Series(np.ravel(results.moments), names),
        "estimate": estimate,
        "n": int(results.problem.N),
        "clusters": _clusters(results),
    }, instruments if _in_levels(results) else None


def _labels(results: Any) -> list[str]:
    """Those of ``results.parameters``: theta, and then the part of beta that is concentrated out.

    pyblp can give one label twice, as to the intercept and to the rho of a nest called 1. Each then says its kind.
    """
    point, beta = np.ravel(results.parameters), zip(results.beta_labels, np.ravel(results.beta))
    labels = list(map(str, results.theta_labels))
    labels += [next(label for label, each in beta if each == value) for value in point[len(labels) :]]
    return [
        f"{next(kind for kind in KINDS if value in getattr(results, kind))} {label}"
        if labels.count(label) > 1
        else label
        for label, value in zip(labels, point)
    ]


def _in_levels(results: Any) -> bool:
    """Whether the moments are Z'xi / N. With other ``demand_moment_types`` they hold innovations in xi."""
    n = results.problem.N
    gaps = np.ravel(results.problem.products.ZD.T @ results.xi / n - results.moments)
    return bool((np.abs(gaps) <= AT_OPTIMUM * np.sqrt(np.diag(results.moments_covariances) / n)).all())


def _clusters(results: Any) -> int | None:
    """pyblp has no public record of whether the variance is clustered."""
    if getattr(results, "_se_type", None) != "clustered":
        return None
    return len(pd.unique(np.ravel(results.problem.products.clustering_ids)))


def _floats(values: Any) -> Array:
    """pyblp may be set to long doubles, which NumPy's linear algebra does not take."""
    return np.asarray(values, dtype=float)


def _value(function: Any, box: Box, point: Array) -> float:
    return plain_scalars(function, box, point).item()


def _require_demand_only(results: Any) -> None:
    if not all(hasattr(results, name) for name in ("problem", "moments_jacobian", "moments_covariances")):
        raise InputError(
            f"results must be what a pyblp Problem's solve returns, not a {type(results).__name__}. It needs pyblp 1.3 "
            "or later: pip install 'optmi[pyblp]'."
        )
    if np.size(results.moments) != results.problem.products.ZD.shape[1]:
        raise InputError(
            "from_pyblp takes demand moments alone, and this result has supply, covariance or micro moments too. "
            "Pass its moments, moments_jacobian and moments_covariances to optmi.Sensitivity yourself."
        )


def _instruments(results: Any) -> pd.DataFrame:
    """An exogenous regressor takes its coefficient's label. The excluded instruments come first, in pyblp's order."""
    products = results.problem.products
    names = [f"demand_instruments{at}" for at in range(products.ZD.shape[1])]
    for label, regressor in zip(results.beta_labels, products.X1.T):
        same = np.flatnonzero(np.abs(products.ZD.T - regressor).max(axis=1) <= SAME * np.abs(regressor).max())
        if same.size:
            names[same[-1]] = label
    return pd.DataFrame(_floats(products.ZD), columns=names)


def _errors_at_optimum(results: Any, labels: list[str]) -> Array:
    """The standard errors, once a linear step from the estimate is seen to go nowhere."""
    jacobian, weight = _floats(results.moments_jacobian), _floats(results.W)
    try:
        with np.errstate(all="ignore"):
            pull = np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
            errors = np.sqrt(np.diag(pull @ results.moments_covariances @ pull.T) / results.problem.N)
            steps = np.nan_to_num(np.abs(pull @ np.ravel(results.moments)) / errors, nan=np.inf)
        found = f"it would move {labels[steps.argmax()]!r} by {steps.max():.2g} standard errors"
    except np.linalg.LinAlgError:
        steps, found = np.array(np.inf), "the Jacobian is singular"
    if steps.max() > AT_OPTIMUM:
        raise InputError(
            f"A linear GMM step does not reproduce pyblp's estimate: {found}. The analysis needs a regular, interior "
            "optimum. Tighten the optimizer's tolerance, and fix at zero any sigma that has collapsed or is on a bound."
        )
    return _floats(errors)

"""From a fit to Armstrong and Kolesár's sensitivity analysis."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.gmm.estimation import weights
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.estimation.first_stage import on_weakness
from optmi.gmm.formula.design import term_key
from optmi.gmm.geometry import COLLINEAR
from optmi.gmm.intervals.inference import Adjusted
from optmi.gmm.intervals.studentised import Studentised
from optmi.gmm.intervals.targets import Targets
from optmi.gmm.sample.base import Batch, Moments
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs import checks
from optmi.inputs.checks import Array

if TYPE_CHECKING:
    from optmi.sensitivity import Sensitivity
    from optmi.sensitivity.experiment import Experiment
    from optmi.sensitivity.noise import Adjustment


def analysis(fit: Studentised, target: Targets, solver: Any) -> "Sensitivity":
    """The variance is the one that the efficient step inverts, so a zero bound gives that step's estimate."""
    from optmi.sensitivity import Sensitivity

    estimate, moments = fit._estimate, fit._estimate.moments
    if estimate.on_bound:
        raise InputError(
            f"The estimate of {checks.listing(estimate.on_bound)} lies on its bound, and the sensitivity analysis "
            "needs an interior one. Widen the range, or fix the parameter with (a, a)."
        )
    at = estimate.batch.mean(0).expansion(estimate.point)
    factor = moments.to_user @ _root_of_variance(estimate, target.slopes[0])
    names, parameters = list(moments.names), list(moments.box.free)
    inputs: dict[str, Any] = {
        "jacobian": pd.DataFrame(moments.to_user @ at.jacobian, index=names, columns=parameters),
        "variance": pd.DataFrame(factor @ factor.T, index=names, columns=names),
        "gradient": pd.Series(target.gradients[0], index=parameters, name=target.labels[0]),
        "moments": pd.Series(moments.to_user @ at.mean, index=names),
        "estimate": float(target.estimates[0]),
        "n": moments.units.rows,
    }
    found = Sensitivity(**inputs, solver=solver)
    adjustment = _adjustment(fit, target, found._model) if math.isfinite(estimate.freedom) else None
    weak = on_weakness(estimate.strengths)
    cautions = (f"{weak} This analysis assumes strong instruments.",) if weak else ()
    found._noise = replace(found._noise, G=estimate.freedom, adjustment=adjustment, cautions=cautions)
    return found


def _root_of_variance(estimate: Estimate, slope: Array) -> Array:
    """Times its transpose, the moments' variance.

    With as many moments as parameters there is one estimator, and only its own variance matters. So a singular
    variance, as with more controls than clusters, gives way to a regular one that agrees with it there.
    """
    batch = estimate.batch
    if math.isfinite(estimate.freedom) and not batch.scheme.center:  # the laws are those of a centred one
        batch = Batch(batch.moments, batch.scheme._replace(center=True))
    elif estimate.steps != 1:
        return np.asarray(np.linalg.inv(estimate.stepper.roots[-1]), dtype=float)
    if not weights.is_singular(batch, estimate.point):
        return np.asarray(np.linalg.inv(weights.efficient(batch, estimate.point)), dtype=float)
    if len(batch.moments.names) > len(slope):
        raise InputError(
            "The moments' variance is singular, as with more moments than clusters, and the sensitivity analysis of "
            "an overidentified model needs its inverse. Absorb the dummies, or use fewer controls or instruments."
        )
    unit = slope / np.linalg.norm(slope)
    own = batch.moments.units.rows * unit @ estimate.variance("conventional").cov[0] @ unit
    return np.linalg.inv(estimate.metric.whitener) * math.sqrt(max(own, 0))


def _adjustment(fit: Studentised, target: Targets, model: "Experiment") -> "Adjustment":
    """With no doubt at all, the analysis is then about as careful as the efficient fit's own interval and J test."""
    from optmi.sensitivity.noise import Adjustment, fitting

    observed = model.overidentifying
    fit = fit._efficient if observed.size and fit._estimate.steps == 1 else fit
    estimate, inference = fit._estimate, fit._inference
    assert isinstance(inference, Adjusted)
    variance, slopes = inference.variance, target.gradients @ estimate.metric.axes
    ratio, freedom = variance.errors(slopes)[0] / model.std_error, variance.freedom(slopes)[0]
    if np.isnan(ratio):
        raise InputError(
            f"{target.labels[0]!r} rests on one cluster or row, so it has no standard error. Use data in which more "
            "of them inform it."
        )
    j_law = 1.0, 0.0, 0.0
    if observed.size:
        # Beyond what fitting the weights explains, Lee's error is larger for moments that fail. The bound covers those.
        robust = math.sqrt(slopes[0] @ estimate.variance("mr").cov[0] @ slopes[0]) / model.std_error
        ratio /= max(robust / fitting(freedom, observed.size), 1.0)
        statistic, law = inference.overidentification
        if statistic > 0 and law.spare > 0:
            j_law = observed @ observed / statistic, law.freedom / law.ratio, law.spare
    return Adjustment(*map(float, (ratio, freedom, *j_law)))


def invalid_instruments(moments: Moments, suspect: Any, standardize: bool) -> pd.DataFrame:
    """B is root n times the mean of z z_suspect', over the fit's own rows, weights and dummies."""
    if not isinstance(moments, LinearMoments):
        raise InputError(
            "Only a model from a formula knows its instruments. For a moment function, use "
            "optmi.invalid_instruments(data, instruments, suspect), or build B yourself."
        )
    names = [suspect] if isinstance(suspect, str) or not np.iterable(suspect) else list(suspect)
    chosen = list(dict.fromkeys(at for name in names for at in _places(name, moments)))
    if not chosen:
        raise InputError("suspect must name at least one instrument.")
    factor = moments.to_user[chosen]
    if checks.flag("standardize", standardize):
        spread = moments.spreads(chosen)
        flat = spread <= COLLINEAR * np.linalg.norm(factor, axis=1)
        if flat.any():
            name = moments.names[chosen[int(flat.argmax())]]
            raise InputError(f"{name!r} is constant, so it has no standard deviation. Use standardize=False.")
        factor = factor / spread[:, None]
    B = np.sqrt(moments.units.rows) * moments.to_user @ factor.T
    return pd.DataFrame(B, index=list(moments.names), columns=[moments.names[at] for at in chosen])


def _places(name: Any, moments: LinearMoments) -> list[int]:
    """An instrument's place, or those of all the columns of a term such as C(region):z."""
    if name in moments.names:
        return [moments.names.index(name)]
    keys = (frozenset([name]), term_key(name)) if isinstance(name, str) else ()
    for key in keys:
        if key and key in moments.terms:
            return moments.terms[key]
    raise checks.unknown("instrument", name, moments.names)

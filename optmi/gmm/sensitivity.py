"""From a fit to Armstrong and Kolesár's sensitivity analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.gmm.estimation import weights
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.formula.design import term_key
from optmi.gmm.geometry import COLLINEAR
from optmi.gmm.intervals.targets import Targets
from optmi.gmm.sample.base import Moments
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs import checks

if TYPE_CHECKING:
    from optmi.sensitivity import Sensitivity


def analysis(estimate: Estimate, target: Targets, solver: Any) -> "Sensitivity":
    """The variance is the one that the efficient step inverts, so a zero bound gives that step's estimate."""
    from optmi.sensitivity import Sensitivity

    moments = estimate.moments
    if estimate.on_bound:
        raise InputError(
            f"The estimate of {checks.listing(estimate.on_bound)} lies on its bound, and the sensitivity analysis "
            "needs an interior one. Widen the range, or fix the parameter with (a, a)."
        )
    root = estimate.stepper.roots[-1]
    if estimate.steps == 1:
        root = weights.efficient(estimate.batch, estimate.point)
    factor = moments.to_user @ np.linalg.inv(root)
    at = estimate.batch.mean(0).expansion(estimate.point)
    names, parameters = list(moments.names), list(moments.box.free)
    return Sensitivity(
        jacobian=pd.DataFrame(moments.to_user @ at.jacobian, index=names, columns=parameters),
        variance=pd.DataFrame(factor @ factor.T, index=names, columns=names),
        gradient=pd.Series(target.gradients[0], index=parameters, name=target.labels[0]),
        moments=pd.Series(moments.to_user @ at.mean, index=names),
        estimate=float(target.estimates[0]),
        n=moments.units.rows,
        solver=solver,
    )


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

"""What an event study needs from a regression, wherever its package keeps it. None of them is imported."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs.checks import Array, listing
from optmi.inputs.groups import group_sums

_COLLINEAR = 1e-10  # a singular value of the regressors, each of length 1, that is rounding
_ACROSS_TIME = {"DK", "hac-groupsum", "Driscoll-Kraay"}  # each package's name for that variance
_OF_GEE = "robust", "bias_reduced"  # its variances that are clustered by the model's groups
_ONE_REFERENCE = (
    "Refit with a dummy for each period but one, or by pyfixest.event_study(estimator='saturated'), with some units "
    "that are never treated."
)


class Regression(NamedTuple):
    """Coefficients and their variance, with as much as the fit shows of where they came from.

    Attributes:
        clusters: How many there are. For a fit that knows each coefficient's own effective number, those.
        groups: Each row's cluster, with a column for each dimension.
        design: The regressors as least squares saw them, weighted and less any absorbed effects.
        absorbs: Whether it has fixed effects that its names do not show, and that may be those of time.
        dropped: The terms that were dropped as collinear.
        periods: Each cell's period and size, for a fit with a coefficient for each period and cohort.
    """

    coefficients: pd.Series
    variance: Any
    clusters: Any = np.inf
    groups: Any = None
    design: Any = None
    absorbs: bool = False
    dropped: Sequence[str] = ()
    periods: Any = None

    def noise(self, rows: Array) -> tuple[float, float]:
        """How well the clusters estimate the variance of each of ``rows @ coefficients``, at the worst.

        The first number is how many of them count, as in Carter, Schnepel and Steigerwald (2017): few, if few are
        treated or some are much larger. The second is the share of the variance that their residuals are expected to
        show, as in Bell and McCaffrey (2002). Both take the errors to be independent.
        """
        groups: Any = [] if self.groups is None else np.asarray(self.groups).reshape(len(self.groups), -1).T
        codes = [pd.factorize(column)[0] for column in groups]
        own = np.broadcast_to(self.clusters, rows.shape[1])[rows.any(axis=0)]
        counts, kept = [own.min(), *(each.max() + 1 for each in codes)], [1.0]
        if self.design is not None:
            scale = np.linalg.norm(self.design, axis=0)
            scale[scale == 0] = 1.0
            basis, sizes, axes = np.linalg.svd(self.design / scale, full_matrices=False)
            rank, rows = np.count_nonzero(sizes > _COLLINEAR), rows / scale
            if np.abs(rows @ axes[rank:].T).max(initial=0.0) > np.sqrt(_COLLINEAR) * np.abs(rows).max():
                raise InputError(
                    f"The event-time terms are collinear with the other regressors. {_ONE_REFERENCE}"
                )
            basis = basis[:, :rank].T
            for each, weights in itertools.product(codes, rows @ axes[:rank].T / sizes[:rank] @ basis):
                shares = np.bincount(each, weights**2)  # an estimate is its weights times the outcomes
                counts.append(round(shares.sum() ** 2 / (shares @ shares), 6))
                kept.append(1 - np.sum(group_sums(basis * weights, each) ** 2) / shares.sum())
        return float(min(counts)), float(min(kept))


def read(fit: Any) -> Regression:
    """Recognise a fit by the package of its class."""
    package = type(fit).__module__.partition(".")[0]
    reader, needed = _READERS.get(package, (None, ""))
    if reader is None or not hasattr(fit, needed):
        raise InputError(
            f"from_fit takes one fitted regression of pyfixest, statsmodels, linearmodels or optmi.GMM, not a "
            f"{type(fit).__name__}. For any other, pass the coefficients and their variance to "
            "optmi.models.event_study."
        )
    if {getattr(fit, each, None) for each in ("_vcov_type_detail", "cov_type", "_cov_type")} & _ACROSS_TIME:
        raise InputError(
            "Driscoll and Kraay's variance sums over the units in each period, where a period's own dummy leaves no "
            "residual, so it is far too small. Refit with a variance that is clustered by unit."
        )
    return reader(fit)


def _pyfixest(fit: Any) -> Regression:
    if fit._method == "did2s":
        raise InputError(
            "The coefficients of did2s are not differences from one reference period: the earlier ones are residuals, "
            f"which understate a trend. {_ONE_REFERENCE}"
        )
    coefficients = fit.coef().rename(str)
    lost = [str(name) for name in fit._collin_vars or ()]
    found = Regression(coefficients, fit._vcov, absorbs=fit._has_fixef, dropped=lost)
    if fit._is_clustered:  # a fit with lean=True keeps no rows
        design = getattr(fit, "_X", None)
        design = _fitted(design, fit._Z) if fit._is_iv and design is not None else design
        found = found._replace(clusters=min(fit._G), groups=getattr(fit, "_cluster_df", None), design=design)
    if fit._method != "saturated":
        return found
    cells = fit._data.query("first_treated_period > 0 and rel_time != -1")
    sizes = cells.groupby(["rel_time", "first_treated_period"]).size()
    periods = {
        f"rel_time::{time}:first_treated_period::{cohort}": (time, size)
        for (time, cohort), size in sizes.items()
    }
    if lost := [name for name in periods if name not in coefficients]:
        raise dropped(lost)
    return found._replace(periods=periods, dropped=())  # the others that it dropped have no rows


def _statsmodels(fit: Any) -> Regression:
    groups = fit.cov_kwds["groups"] if "cluster" in getattr(fit, "cov_type", "") else None
    groups = getattr(fit.model, "groups", None) if getattr(fit, "cov_type", "") in _OF_GEE else groups
    groups = np.column_stack(groups) if isinstance(groups, tuple) else groups
    design = getattr(fit.model, "wexog", fit.model.exog)
    design = design if np.shape(design)[1:] == np.shape(fit.params) else None
    names = None if fit.model.data.row_labels is None else fit.model.data.param_names  # arrays have none
    return Regression(
        pd.Series(np.asarray(fit.params), names), fit.cov_params(), groups=groups, design=design
    )


def _linearmodels(fit: Any) -> Regression:
    """A panel's fit keeps its rows in its variance estimator."""
    panel = getattr(getattr(fit, "_deferred_cov", None), "__self__", None)
    groups = getattr(panel, "_clusters", getattr(fit, "cov_config", {}).get("clusters"))
    absorbs = any(
        getattr(fit.model, each, False) for each in ("time_effects", "other_effects", "_absorb_inter")
    )
    design = getattr(fit.model, "_absorbed_exog", getattr(panel, "_x", None))
    if groups is not None and hasattr(fit.model, "_wz"):
        design = _fitted(fit.model._wx, fit.model._wz)
    design = None if design is None else np.asarray(design)
    return Regression(fit.params, fit.cov, groups=groups, design=design, absorbs=absorbs)


def _fitted(regressors: Array, instruments: Array) -> Array:
    """The regressors of the second stage."""
    basis = np.linalg.qr(instruments)[0]
    return basis @ (basis.T @ regressors)


def _optmi(fit: Any) -> Regression:
    clusters = fit.degrees_of_freedom + 2 if fit.cov_type == "adjusted" else fit._estimate.units
    return Regression(fit.params, fit.cov, clusters, absorbs=bool(fit._lazy.model.effects))


def dropped(names: Sequence[str]) -> InputError:
    """The error for a second period that the regression set to zero."""
    return InputError(
        f"The regression dropped {listing(names, 4)} as collinear, so its coefficients are not differences from one "
        f"reference period. {_ONE_REFERENCE}"
    )


# Each package's reader, and an attribute that its single fits have.
_READERS = {
    "pyfixest": (_pyfixest, "_beta_hat"),
    "statsmodels": (_statsmodels, "cov_params"),
    "linearmodels": (_linearmodels, "cov"),
    "optmi": (_optmi, "degrees_of_freedom"),
}

"""The GMM model: moments, data and parameters, checked."""

import html
import numbers
import sys
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.gmm import traced, weights
from optmi.gmm.fit import GMMFit
from optmi.gmm.formula import Formula
from optmi.gmm.linear import LinearMoments
from optmi.gmm.moments import Moments, require_units
from optmi.gmm.starts import near_zero
from optmi.gmm.variance import COV_TYPES
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_SLOPES, MAX_STARTS
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.moments.function import MomentFunction
from optmi.resampling.parallel import one_thread
from optmi.resampling.units import read_units
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice


class GMM:
    """Moments whose mean should be zero at some ``theta``, though it may be zero at none.

    Args:
        moments: A function of ``(w, theta)``, the columns and the parameters by name, written in ordinary NumPy.
            It returns a mapping of names to columns, a list of columns, or an (n, k) array.
        data: A pandas or Polars frame, or a mapping of arrays or lists.
        parameters: For each name, a start value or a range ``(low, high)``. An end may be None, and ``(a, a)``
            fixes the parameter.
        start: Start values by name or in order. By default a range's centre, or near zero if the moments
            overflow there.
        cluster: A column's name, or a label for each row. Clusters are then the independent units.
        obs_weights: A column's name, or a sampling weight for each row, as linearmodels' ``weights``.
        missing: "raise", or "drop" to leave out the rows with a missing value in a column that is used.
    """

    _formula: str | None = None

    def __init__(
        self,
        moments: Callable[..., Any],
        data: Any,
        parameters: Mapping[str, Any],
        *,
        start: Any = None,
        cluster: Any = None,
        obs_weights: Any = None,
        missing: str = "raise",
    ) -> None:
        if isinstance(moments, str):
            raise InputError("For a formula, use GMM.from_formula(formula, data).")
        functions = {"moment": checks.function("moments", moments, "(w, theta)")}
        self._box, self._start = _parameters(parameters, start)
        box, point = self._box, self._start
        kept, self._units, self._left_out = read_units(
            data, missing, cluster, obs_weights, lambda w: MomentFunction(functions, w, box, point)
        )
        self._function = MomentFunction(functions, kept, box, point)
        self._names = self._function.names
        k, d = len(self._names), len(box.free)
        if k < d:
            raise InputError(
                f"There are too few moments: {k} for {d} free parameters. Add moments or instruments, or fix a "
                "parameter with the range (a, a)."
            )
        if kept.n * k * d > MAX_SLOPES:
            raise InputError(
                f"{kept.n:,} rows times {k} moments times {d} parameters is past the limit of {MAX_SLOPES:,} for a "
                "moment function. For a linear model, use GMM.from_formula."
            )
        require_units(self._units, k)
        if start is None and not np.isfinite(self._function.rows(point, finite=False)).all():
            other = np.where(np.isfinite(box.width), near_zero(box), point)  # a wide range's centre overflows
            if np.isfinite(self._function.rows(other, finite=False)).all():
                self._start = point = other
        try:
            self._function.rows(point)
        except InputError as error:
            raise InputError(f"{error} Or give other start values.") from None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        bounds: Mapping[str, Any] | None = None,
        start: Any = None,
        cluster: Any = None,
        obs_weights: Any = None,
        missing: str = "raise",
        time: Any = None,
        unit: Any = None,
    ) -> "GMM":
        """A linear model in linearmodels' syntax, as in ``"y ~ 1 + x + C(region) + [e ~ z1 + z2]"``.

        The moments are the instruments times the residual, and take the instruments' names. The first step is 2SLS.

        Args:
            formula: It has an intercept only if it says ``1 +``. It may call your own functions.
            data: A pandas or Polars frame, or a mapping of arrays or lists.
            bounds: A range ``(low, high)`` for some coefficients. An end may be None, and ``(a, a)`` fixes one.
            start: Checked, but a linear model has one minimum and needs none.
            cluster: A column's name, or a label for each row.
            obs_weights: A column's name, or a sampling weight for each row, as linearmodels' ``weights``.
            missing: "raise", or "drop" to leave out the rows with a missing value in a column that is used,
                or without a lag or a category.
            time: A column's name, or a period for each row: whole numbers, dates or pandas periods. ``lag(x, k)``
                is then x at k periods before. By default the rows are one series, in order.
            unit: In a panel, a column's name or a label for each row. A lag stays within its unit.
        """
        caller = sys._getframe(1)
        parsed = Formula(formula, caller.f_globals | dict(caller.f_locals), time, unit, cluster is not None)
        self = cls.__new__(cls)
        kept, self._units, self._left_out = read_units(data, missing, cluster, obs_weights, parsed.values)
        design = parsed.design(kept)
        del kept  # a million rows are not held twice
        limits = Box.parse({} if bounds is None else bounds, infinite=True).ranges
        for name in limits:
            checks.choice("parameter", name, design.parameters)
        self._box, _ = _parameters(
            {name: limits.get(name, (None, None)) for name in design.parameters}, start
        )
        self._formula, self._names = " ".join(formula.split()), design.moments
        with one_thread():
            self._moments = LinearMoments(design, self._box, self._units)
        return self

    @property
    def formula(self) -> str | None:
        """The formula, if the model has one."""
        return self._formula

    @property
    def n(self) -> int:
        """The number of rows used."""
        return self._units.rows

    @property
    def parameters(self) -> Named[tuple[float, float]]:
        """Each parameter's range, in order. An end without a bound is infinite."""
        return self._box.ranges

    @property
    def moment_names(self) -> tuple[str, ...]:
        """The moments in order, which is that of a weight matrix."""
        return self._names

    def fit(
        self,
        *,
        steps: Any = 2,
        weight: Any = None,
        cov_type: str = "mr",
        starts: int = 10,
        solver: Any = "auto",
    ) -> GMMFit:
        """Choose the estimator. The work is done when a result is first asked for.

        Args:
            steps: 1, 2 or "iterate". Each step after the first weighs by the inverse of the centred variance.
            weight: The first step's weight matrix. By default the identity, or that of 2SLS for a formula.
            cov_type: "mr" holds under misspecification. "hall-inoue" is the formula that Lee prints, which
                leaves out part of the weight's sampling error. "conventional" assumes that the moments hold.
            starts: The number of start values from which a non-linear criterion is searched, yours included.
            solver: "auto"; "closed-form" or "newton"; "highs", "ipopt" or any other back end; or a mapping from
                formulation to solver.
        """
        steps = checks.choice("steps", steps, (1, 2, "iterate"))
        return GMMFit(
            self,
            steps if isinstance(steps, str) else int(steps),  # type: ignore[arg-type]
            None if weight is None else weights.parse(weight, self._names),
            checks.choice("cov_type", cov_type, COV_TYPES),
            checks.integer("starts", starts, 1, MAX_STARTS),
            SolverChoice(solver, catalogue.GMM),
        )

    def __repr__(self) -> str:
        clusters = "" if self._units.codes is None else f" in {self._units.count:,} clusters"
        return (
            f"GMM({self._formula + '; ' if self._formula else ''}{len(self._names)} moments; parameters "
            f"{checks.listing(self._box.names)}; {self._units.rows:,} rows{clusters})"
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>"

    @cached_property
    def _moments(self) -> Moments:
        return traced.from_function(self._function, self._units, self._start)


def _parameters(parameters: Any, start: Any) -> tuple[Box, Array]:
    """The box, and the free parameters' start values."""
    if not isinstance(parameters, Mapping):
        raise InputError(
            "parameters must map each name to a start value or a range, as in {'a': 0, 'b': (0, 1)}, "
            f"not {parameters!r}."
        )
    given = {
        name: checks.number(f"The start value of {name!r}", each)
        for name, each in parameters.items()
        if isinstance(each, numbers.Number) or getattr(each, "ndim", None) == 0
    }
    box = Box.parse(
        {name: (None, None) if name in given else each for name, each in parameters.items()}, infinite=True
    )
    if not box.free:
        raise InputError(
            "There is no free parameter to estimate. Give one a start value, or a range with low < high."
        )
    for name, (low, high) in box.ranges.items():
        if np.isinf(low) and low == high:
            raise InputError(f"Parameter {name!r} is fixed at {low}. Give it a finite value.")
    with np.errstate(invalid="ignore"):
        inside = np.where(np.isfinite(box.width), box.centre, near_zero(box))
    defaults = dict(zip(box.free, inside.tolist())) | given
    if hasattr(start, "items") and all(isinstance(name, str) for name, _ in start.items()):
        start = defaults | dict(start.items())
    return box, box.point(defaults if start is None else start, "start")

"""The GMM model: moments, data and parameters, checked."""

import html
import numbers
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from optmi.errors import InputError
from optmi.gmm import inequalities
from optmi.gmm.estimation import weights
from optmi.gmm.estimation.estimate import LazyEstimate
from optmi.gmm.estimation.specification import Options, Specification, clustering
from optmi.gmm.estimation.variance import COV_TYPES
from optmi.gmm.fit import GMMFit
from optmi.gmm.formula.design import Formula
from optmi.gmm.formula.effects import Effects
from optmi.gmm.minimisation.starts import near_zero
from optmi.gmm.sample.absorbed import Absorbed, AbsorbedMoments
from optmi.gmm.sample.base import require_units
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs import checks, vectors
from optmi.inputs.checks import Array
from optmi.inputs.functions import Functions
from optmi.inputs.limits import MAX_SLOPES, MAX_STARTS
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.inputs.timeline import Clock
from optmi.moments.function import MomentFunction
from optmi.resampling.parallel import one_thread
from optmi.resampling.units import read_units
from optmi.results.calls import Recorded
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice

if TYPE_CHECKING:
    from optmi.inequalities import MomentInequalities


class GMM(Recorded):
    """A model for the generalised method of moments: moments whose mean should be zero at some ``theta``.

    It may be zero at none. The estimand is then the pseudo-true value, which minimises the population criterion, and
    the default standard errors and bootstrap still hold for it: Lee (2013), (4.1). For a linear model, see
    ``from_formula``. Call ``fit`` next.

    Args:
        moments: A function of ``(w, theta)``, the columns and the parameters by name, written in ordinary NumPy.
            It returns a mapping of names to columns, a list of columns, or an (n, k) array.
        data: A pandas or Polars frame, or a mapping of arrays or lists.
        parameters: For each name, a start value or a range ``(low, high)``. An end may be None, and ``(a, a)``
            fixes the parameter. An ``optmi.Vector`` stands for several.
        start: Start values by name or in order. By default a range's centre, or near zero if the moments
            overflow there.
        cluster: A column's name, or a label for each row. Clusters are then the independent units. A list of two, as
            in ``["firm", "year"]``, clusters in two ways.
        obs_weights: A column's name, or a sampling weight for each row, as linearmodels' ``weights``.
        missing: "raise", or "drop" to leave out the rows with a missing value in a column that is used.
        time: For ``fit(kernel=...)``: a column's name, or a period for each row, as whole numbers, dates or pandas
            periods. By default the rows are one series, in order.
        unit: In a panel, a column's name or a label for each row. A kernel's lags stay within their unit.

    Raises:
        InputError: If the data or the parameters cannot be read, there are fewer moments than free parameters or
            too few rows or clusters, or a moment is not finite at the start values.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> rng = np.random.default_rng(0)
        >>> x = rng.standard_normal(500)
        >>> data = {"x": x, "count": rng.poisson(np.exp(0.5 + 0.3 * x))}
        >>> def moments(w, theta):
        ...     residual = w["count"] - np.exp(theta["a"] + theta["b"] * w["x"])
        ...     return {"constant": residual, "x": w["x"] * residual, "square": w["x"] ** 2 * residual}
        >>> model = optmi.GMM(moments, data, {"a": 0.0, "b": (-2, 2)})
        >>> model.fit().conf_int().round(2)
           lower  upper
        a   0.37   0.51
        b   0.21   0.37
    """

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
        time: Any = None,
        unit: Any = None,
    ) -> None:
        if isinstance(moments, str):
            raise InputError("For a formula, use GMM.from_formula(formula, data).")
        declared = Functions()
        functions = {"moment": declared.add("moments", checks.function("moments", moments, "(w, theta)"))}
        box, point = _parameters(parameters, start)
        kept, units, left_out, clusters, _ = read_units(
            data, missing, cluster, obs_weights, lambda w: MomentFunction(functions, w, box, point)
        )
        function = MomentFunction(functions, kept, box, point)
        k, d = len(function.names), len(box.free)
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
        require_units(units, k)
        point, clock = _usable_start(function, point, start is None), Clock(kept, time, unit)
        declared.fix(partial(_values, function), point)
        self._model = Specification(
            function,
            units,
            left_out,
            point,
            clustering(clusters),
            None if clusters else clock,
            functions=declared,
        )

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
        absorb: Any = None,
    ) -> "GMM":
        """A linear model in linearmodels' syntax, as in ``"y ~ 1 + x + C(region) + [e ~ z1 + z2]"``.

        The moments are the instruments times the residual, and take the instruments' names. The first step is 2SLS.

        Args:
            formula: It has an intercept only if it says ``1 +``. It may call your own functions.
            data: A pandas or Polars frame, or a mapping of arrays or lists.
            bounds: A range ``(low, high)`` for some coefficients. An end may be None, and ``(a, a)`` fixes one.
            start: Checked, but a linear model has one minimum and needs none.
            cluster: A column's name, or a label for each row. A list of two clusters in two ways.
            obs_weights: A column's name, or a sampling weight for each row, as linearmodels' ``weights``.
            missing: "raise", or "drop" to leave out the rows with a missing value in a column that is used,
                or without a lag or a category.
            time: A column's name, or a period for each row: whole numbers, dates or pandas periods. ``lag(x, k)``
                is then x at k periods before. By default the rows are one series, in order.
            unit: In a panel, a column's name or a label for each row. A lag stays within its unit, and
                so does a kernel's.
            absorb: Fixed effects to take out and not report: a column's name, a label for each row, or a list of
                those. "state:year" stands for the cells of two columns. They replace the intercept. A row that is
                alone in its group is left out, and counted.

        Returns:
            The model, whose parameters are named after the regressors.

        Raises:
            InputError: If the formula cannot be read or evaluated, a value is missing, the regressors or the
                instruments are collinear, or the instruments do not identify the coefficients. Also if
                the effects absorb a regressor, an instrument or the outcome.

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> z1, z2, u, v = np.random.default_rng(0).standard_normal((4, 300))
            >>> e = z1 + z2 + u + v
            >>> data = {"y": 1 + 2 * e + u, "e": e, "z1": z1, "z2": z2}
            >>> model = optmi.GMM.from_formula("y ~ 1 + [e ~ z1 + z2]", data)
            >>> model.moment_names
            ('Intercept', 'z1', 'z2')
            >>> model.fit(steps=1).params.round(2).to_dict()
            {'Intercept': 0.98, 'e': 2.04}
        """
        caller = sys._getframe(2)  # past the wrapper that records this call
        context = caller.f_globals | dict(caller.f_locals)
        absorbs = absorb is not None and not (isinstance(absorb, list | tuple) and not absorb)
        parsed = Formula(formula, context, time, unit, cluster is not None, absorbs)
        kept, units, left_out, clusters, groups = read_units(
            data, missing, cluster, obs_weights, parsed.values, absorb
        )
        dependence, clock = clustering(clusters), None if clusters else Clock(kept, time, unit)
        effects = Effects(groups, clusters.values()) if groups else None
        design = parsed.design(kept)
        del kept  # a million rows are not held twice
        with one_thread():
            absorbed = Absorbed.of(design, units, effects) if effects else None
        design = absorbed.design if absorbed else design
        limits = Box.parse({} if bounds is None else bounds, infinite=True).ranges
        for name in limits:
            checks.choice("parameter", name, design.parameters)
        box, point = _parameters({name: limits.get(name, (None, None)) for name in design.parameters}, start)
        with one_thread():
            moments = AbsorbedMoments(absorbed, box, units) if absorbed else LinearMoments(design, box, units)
        self = cls.__new__(cls)
        self._model = Specification(
            moments, units, left_out, point, dependence, clock, " ".join(formula.split()), effects
        )
        return self

    @property
    def formula(self) -> str | None:
        """The formula, if the model has one."""
        return self._model.formula

    @property
    def n(self) -> int:
        """The number of rows used."""
        return self._model.units.rows

    @property
    def parameters(self) -> Named[tuple[float, float]]:
        """Each parameter's range, in order. An end without a bound is infinite."""
        return self._model.source.box.ranges

    @property
    def moment_names(self) -> tuple[str, ...]:
        """The moments in order, which is that of a weight matrix."""
        return self._model.source.names

    def fit(
        self,
        *,
        steps: Any = 2,
        weight: Any = None,
        cov_type: str = "adjusted",
        starts: int = 10,
        solver: Any = "auto",
        kernel: str | None = None,
        bandwidth: float | None = None,
        center: bool = True,
    ) -> GMMFit:
        """Choose the estimator, which minimises a weighted sum of squares of the mean moments.

        The steps are (4.2) to (4.4) of Lee (2013). The work is done when a result is first asked for, and that is when
        a model that cannot be estimated raises its error.

        Args:
            steps: 1, 2 or "iterate". Each step after the first weighs by the inverse of the moments' variance.
            weight: The first step's weight matrix. By default the identity, or that of 2SLS for a formula.
            cov_type: "adjusted" is a jackknife with t and F laws, which holds under misspecification and in small
                samples. The others are for large ones. "mr" is its limit. "hall-inoue" is Lee's (4.12) to (4.14) as
                printed, which leave out part of the weight's sampling error. "conventional" is (4.11), and assumes
                that the moments hold.
            starts: The number of start values from which a non-linear criterion is searched, yours included.
            solver: "auto"; "closed-form" or "newton"; "highs", "ipopt" or any other back end; or a mapping from
                formulation to solver.
            kernel: For serial correlation, "bartlett", "parzen" or "qs". The weight, every ``cov_type`` and the J
                test are then HAC, and the bootstrap draws blocks.
            bandwidth: As in linearmodels: the last lag that has a weight, or for "qs" the kernel's scale. By default
                Andrews' (1991) rule chooses it at the first step's estimate.
            center: False leaves the moments' mean in the variance that the weight inverts, as in Lee's footnote 8.
                The robust variance and the bootstrap follow it.

        Returns:
            The fit, with estimates, intervals, tests and a bootstrap.

        Raises:
            InputError: If an option is not valid, or ``weight`` is not symmetric and positive definite. Also if
                a kernel meets clusters, rows that may not be one series, or a bandwidth as long as the sample.
        """
        self._model.functions.check()
        steps = checks.choice("steps", steps, (1, 2, "iterate"))
        options = Options(
            steps if isinstance(steps, str) else int(steps),  # type: ignore[arg-type]
            None if weight is None else weights.parse(weight, self.moment_names),
            checks.choice("cov_type", cov_type, COV_TYPES),
            checks.integer("starts", starts, 1, MAX_STARTS),
            SolverChoice(solver, catalogue.GMM),
            self._model.dependence_with(kernel, bandwidth),
            checks.flag("center", center),
        )
        return GMMFit(LazyEstimate(self._model, options))

    def as_inequalities(self, parameters: Mapping[str, Any] | None = None) -> "MomentInequalities":
        """The same equalities and clusters as a ``MomentInequalities`` model.

        The J test says whether the moments are wrong. That model's ``fit().misspecification()`` says by how much, as in
        section 1 of Andrews and Kwon (2022). It takes the rows or the clusters to be independent.

        Args:
            parameters: A finite range for each free parameter that has none. A vector's name sets all its elements'.

        Returns:
            The model, whose index is 0 if the moments identify the parameters exactly.

        Raises:
            InputError: If a range is not finite, or there are ``obs_weights``, two-way clusters or absorbed effects.
        """
        self._model.functions.check()
        return inequalities.convert(self._model, parameters)

    def __repr__(self) -> str:
        formula = f"{self.formula}; " if self.formula else ""
        sizes = f"{len(self.moment_names)} moments; parameters {checks.listing(self.parameters)}"
        return f"GMM({formula}{sizes}; {self.n:,} rows{self._model.in_clusters})"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>"


def _values(function: MomentFunction, start: Array) -> list[Array]:
    """The moments beside the start, since a start of zero hides whatever multiplies a parameter."""
    step = 1e-3 * np.minimum(1 + abs(start), function.box.width)
    return [
        function.rows(np.where(start + step < function.box.upper, start + step, start - step), finite=False)
    ]


def _usable_start(function: MomentFunction, point: Array, may_move: bool) -> Array:
    """A start at which the moments are finite. They can overflow at the centre of a wide range, and not near zero."""
    if may_move and not np.isfinite(function.rows(point, finite=False)).all():
        other = np.where(np.isfinite(function.box.width), near_zero(function.box), point)
        if np.isfinite(function.rows(other, finite=False)).all():
            return other
    try:
        function.rows(point)
    except InputError as error:
        raise InputError(f"{error} Or give other start values.") from None
    return point


def _parameters(parameters: Any, start: Any) -> tuple[Box, Array]:
    """The box, and the free parameters' start values."""
    if not isinstance(parameters, Mapping):
        raise InputError(
            "parameters must map each name to a start value or a range, as in {'a': 0, 'b': (0, 1)}, "
            f"not {parameters!r}."
        )
    parameters, starts = vectors.spelt_out(parameters)
    given = {
        name: checks.number(f"The start value of {name!r}", each)
        for name, each in parameters.items()
        if isinstance(each, numbers.Number) or getattr(each, "ndim", None) == 0
    }
    box = Box.parse({**parameters, **dict.fromkeys(given, (None, None))}, infinite=True)
    if not box.free:
        raise InputError(
            "There is no free parameter to estimate. Give one a start value, or a range with low < high."
        )
    for name, (low, high) in box.ranges.items():
        if np.isinf(low) and low == high:
            raise InputError(f"Parameter {name!r} is fixed at {low}. Give it a finite value.")
    with np.errstate(invalid="ignore"):
        inside = np.where(np.isfinite(box.width), box.centre, near_zero(box))
    defaults = dict(zip(box.free, inside.tolist())) | given | starts
    if hasattr(start, "items") and all(isinstance(name, str) for name, _ in start.items()):
        start = defaults | vectors.by_element(start, box.names)
    return box, box.point(defaults if start is None else start, "start")

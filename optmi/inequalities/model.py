"""``MomentInequalities``: the user's declaration, checked."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import copy
import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optmi.errors import InputError, warn
from optmi.inequalities.conditional.cubes import Cubes, covariates_of
from optmi.inequalities.conditional.fit import ConditionalFit
from optmi.inequalities.conditional.sample import ConditionalSample, missing_in_cubes
from optmi.inequalities.fit import InequalityFit
from optmi.inequalities.gcc.form import LinearForm
from optmi.inequalities.rms.tuning import SEARCH
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.events import Events, missing_events
from optmi.inequalities.sample.preliminary import Estimator, Preliminary
from optmi.inequalities.sample.structure import represent
from optmi.inequalities.sample.weights import Weights
from optmi.inequalities.scalars import Scalars
from optmi.inequalities.searches import Options, Searches
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Data
from optmi.inputs.functions import Functions
from optmi.inputs.limits import (
    MAX_CELLS,
    MAX_LINEAR_PARAMETERS,
    MAX_PARAMETERS,
    MAX_TRACED_MOMENTS,
    MIN_CLUSTERS,
    MIN_ROWS,
)
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.moments.function import MomentFunction, plain_theta
from optmi.moments.tape import Untraceable
from optmi.moments.trace import Trace, trace_moments
from optmi.resampling.checkpoint import Checkpoint
from optmi.resampling.parallel import Workers
from optmi.resampling.units import DrawnUnits, read_units
from optmi.results.calls import Recorded
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice, solver_names

Names = str | Iterable[str] | Callable[[str], bool]


class MomentInequalities(Recorded):
    """A model that says of each moment: its expectation is at least zero.

    The parameters that satisfy every moment form the identified set. It may hold many values, and it is empty if
    the model is misspecified. ``fit`` leads to tests and confidence intervals, and to a measure of misspecification.
    The model is that of section 3.1 in Andrews and Kwon (2022).

    Args:
        moments: ``moments(w, theta)``, in ordinary NumPy. ``w`` maps column names to arrays, and ``theta`` maps
            parameter names to numbers. It returns a mapping of names to columns, a list of columns, or an (n, k)
            array. None if there are only equalities.
        data: A pandas or Polars frame, or a mapping of arrays or lists.
        parameters: Each parameter's range, ``{name: (low, high)}``. Equal ends fix a parameter. An
            ``optmi.Vector`` stands for several.
        equalities: A second function like ``moments``, whose expectations are zero.
        constraints: ``constraints(theta)``: further restrictions on theta, each at least zero.
        cluster: A column's name, or a label for each row. Clusters are then the independent units.
        obs_weights: A column's name, or a sampling weight for each row. The moments then hold in weighted means, and
            rows of weight 0 are left out. A ``preliminary`` estimator must apply the weights itself.
        missing: "raise" refuses NaN in a column that is used, and "drop" leaves those rows out.
        preliminary: ``preliminary(w)`` or ``preliminary(w, theta)``: an estimate that each draw makes again.
            ``moments`` and ``equalities`` then take its result as a third argument.
        conditioning: Columns' names. The moments then hold given those columns, and are tested within cubes of
            them, by the method of Andrews and Shi (2013). Ask with ``method="gms"``.
        resolution: With ``conditioning``, the finest cubes have twice this many to a side. By default a side has
            about the 2d-th root of n, for d columns.
        event_size: How far one event would move a row's moment, for a cell that never shows an outcome: 1 for an
            indicator, or 0 if no event is possible. It is needed only where an error asks for it.

    Raises:
        InputError: If a column that is used is absent, not numeric or has missing values; if a range is not valid;
            if a moment is not finite or lacks a value for each row; or if the model is past a size limit.

    Examples:
        A mean lies between the means of two columns.

        >>> import numpy as np
        >>> import optmi
        >>> low = np.random.default_rng(0).normal(size=500)
        >>> def moments(w, theta):
        ...     return {"above": theta["mu"] - w["low"], "below": w["high"] - theta["mu"]}
        >>> model = optmi.MomentInequalities(moments, {"low": low, "high": low + 1}, {"mu": (-5, 5)})
        >>> print(model.fit().project(method="gms").conf_int().round(2))
            lower  upper
        mu   -0.1   1.05
    """

    def __init__(
        self,
        moments: Callable[..., Any] | None,
        data: Any,
        parameters: Mapping[str, tuple[float, float]],
        *,
        equalities: Callable[..., Any] | None = None,
        constraints: Callable[..., Any] | None = None,
        cluster: Any = None,
        obs_weights: Any = None,
        missing: str = "raise",
        preliminary: Callable[..., Any] | None = None,
        conditioning: Sequence[str] | str | None = None,
        resolution: int | None = None,
        event_size: float | None = None,
    ) -> None:
        box = Box.parse(parameters)
        if len(box.free) > MAX_LINEAR_PARAMETERS:
            raise InputError(
                f"{len(box.free)} free parameters is past the limit of {MAX_LINEAR_PARAMETERS}. Fix some."
            )
        if conditioning is None and resolution is not None:
            raise InputError("resolution sets the size of the cubes of conditioning=. Pass both, or neither.")
        if conditioning is not None and preliminary is not None:
            raise InputError(
                "Conditional moments have no theory for a preliminary estimate. Leave out one of the two."
            )
        self._event_size = None if event_size is None else checks.non_negative("event_size", event_size)
        self._noise: dict[int | None, Array] = {}
        self._functions, functions = Functions(), {}
        moments, equalities = (
            self._functions.add("moments", moments),
            self._functions.add("equalities", equalities),
        )
        if moments is not None or equalities is None:
            functions["moment"] = checks.function("moments", moments, "(w, theta)")
        if equalities is not None:
            functions["equality"] = checks.function("equalities", equalities, "(w, theta)")
        self._estimator = None
        if preliminary is not None:
            signature = inspect.signature(checks.function("preliminary", preliminary, "w"))
            self._estimator = Estimator(self._functions.add("preliminary", preliminary), signature)
            functions = {
                kind: functools.partial(_estimated, f, self._estimator) for kind, f in functions.items()
            }
        self._constraints = Scalars.of_constraints(self._functions.add("constraints", constraints), box)
        self._box = box = dataclasses.replace(box, constraints=self._constraints)
        self._probes = box.probes(4 if box.free else 1)

        def use(data: Data) -> None:
            self._clusters = None if cluster is None else data.codes(cluster)
            covariates = None if conditioning is None else covariates_of(data, conditioning)
            self._conditioning = covariates and (list(covariates), resolution)
            self._function = MomentFunction(functions, data, box, self._probes[0])
            self._check_size()
            self._refuse_averages()
            for point in self._probes[:2]:
                self._function.rows(point)
            units = data.n if self._clusters is None else int(self._clusters.max()) + 1
            self._cubes = (
                Cubes.of(covariates, units, len(self.moment_names), resolution) if covariates else None
            )

        self._data, units, self._counts, *_ = read_units(data, missing, None, obs_weights, use)
        self._obs_weights = units.weights
        if self._function.data is not self._data:  # rows of zero weight have been left out
            use(self._data)
        self._left_out = 0
        self._functions.fix(functools.partial(_values, self._function), self._probes[0])
        self._columns = self._data.split()

    @property
    def parameters(self) -> Mapping[str, tuple[float, float]]:
        """Each parameter's range."""
        return self._box.ranges

    @property
    def moment_names(self) -> tuple[str, ...]:
        """The inequalities' names, and then the equalities'."""
        return self._function.names

    @property
    def n(self) -> int:
        """The number of rows used."""
        return self._data.n

    @property
    def structure(self) -> str:
        """What tracing found: "affine", "additive", "separable", "row-wise", or "numerical" if it failed."""
        self._functions.check()
        return self._sample(self._units("bootstrap", None, 2, 0, None)).structure

    def select(self, keep: Names | None = None, *, drop: Names | None = None) -> MomentInequalities:
        """The same model with some of its moments, as Andrews and Kwon (2022) suggest after (5.5).

        Moments that are chosen by looking at the data, as with ``fit.influence``, make later tests reject too seldom.

        Args:
            keep: The moments' names, or a function that says of a name whether it is one of them. By default all.
            drop: The same, for those to leave out.

        Returns:
            A new model. Its results count the moments that were left out.

        Raises:
            InputError: If a name or a function matches no moment, or none would be left.
        """
        self._functions.check()
        names = self.moment_names
        kept = set(names if keep is None else checks.matching("moment", keep, names))
        kept -= set(() if drop is None else checks.matching("moment", drop, names))
        if not kept:
            raise InputError("No moment would be left. Keep at least one.")
        other = copy.copy(self)
        other.__dict__.pop("_trace", None)
        other._function = self._function.only(kept, self._probes[0])
        other._noise = {}
        other._left_out += len(names) - len(kept)
        return other

    def fit(
        self,
        *,
        draws: int = 1000,
        seed: int = 0,
        resamples: ArrayLike | None = None,
        solver: Any = "auto",
        n_jobs: int = 1,
        progress: bool = True,
        resampling: str = "bootstrap",
        block_length: int | None = None,
        kappa: float | None = None,
        tau: float | None = None,
        eta: float | str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        effort: int = 1,
    ) -> InequalityFit:
        """Choose the draws and the solvers. Nothing is computed until a question is asked.

        Args:
            draws: The number of bootstrap or normal draws.
            seed: Fixes every result, whatever ``n_jobs`` is.
            resamples: A (draws, n) array of row indices, or of cluster indices, in place of the generator.
            solver: A solver, or a mapping from formulation name to solver.
            n_jobs: The number of worker processes, or -1 for every core.
            progress: Whether work that runs past two seconds shows a bar on a terminal or in a notebook.
            resampling: "bootstrap", "normal", or "block" for a time series.
            block_length: The blocks' length, by default twice the bandwidth of Andrews (1991) for the moments, and at
                least the cube root of n. With "normal", a HAC bandwidth.
            kappa: The t value above which a moment counts as slack, and is left out of the critical value. The
                root of log n by default. For "rms" it is from Table I of Andrews and Jia (2008).
            tau: How far the set estimate reaches, in standard errors. The root of log n by default.
            eta: For "rms", a size correction of your own; or "search" for one from a search over the nulls, which
                serves at any level with more than 10 inequalities, but can fall short.
            checkpoint: A folder, in which finished work is written as it goes. The same calls then resume a job that
                was stopped, and give the result of an unbroken one. A folder from another job is refused.
            effort: Multiplies the number of independent searches, and about the time. Raise it if ends are marked.

        Returns:
            The fit, whose ``misspecification``, ``test``, ``project`` and ``identified_set`` share these draws. An
            error that only a computation can find, such as a moment with no variance, comes from the first of them.

        Raises:
            InputError: If an option is not valid or does not suit the model, or draws times moments is past the limit.
            SolverError: If a solver that is named is not installed.
        """
        self._functions.check()
        units = self._units(resampling, block_length, draws, seed, resamples)
        if (
            units.draws * len(self.moment_names) * (len(self._cubes.weights) if self._cubes else 1)
            > MAX_CELLS
        ):
            raise InputError(f"Draws times moments is past the limit of {MAX_CELLS:,}. Use fewer draws.")
        if self._cubes and units.kind == "block":
            raise InputError(
                "The tests of conditional moments are for independent rows or clusters, so they take neither blocks "
                "nor a HAC variance."
            )
        if self._estimator and units.normal:
            raise InputError(
                "With preliminary=, the variance comes from making the estimate again in each resample, and normal "
                "draws have no resamples. Use resampling='bootstrap' or 'block'."
            )
        kappa = None if kappa is None else checks.positive("kappa", kappa)
        tau = None if tau is None else checks.positive("tau", tau)
        if eta is not None:
            eta = (
                checks.choice("eta", eta, (SEARCH,))
                if isinstance(eta, str)
                else checks.non_negative("eta", eta)
            )
        workers, effort = Workers(n_jobs, progress), checks.integer("effort", effort)
        if checkpoint is not None:
            draws_as_given = units.draws, resampling, block_length, units.resampler.given
            options = {"draws": draws_as_given, "seed": units.resampler.seed, "solver": solver_names(solver)}
            folder = self._checkpoint(checkpoint, options | {"kappa": kappa, "tau": tau, "eta": eta})
            workers = Workers(n_jobs, progress, folder).within(effort)
        solvers = SolverChoice(solver, catalogue.INEQUALITIES)
        return self._fit(units, Options(solvers, workers, kappa, tau, eta, effort))

    def __repr__(self) -> str:
        sizes = self._function.sizes
        return (
            f"MomentInequalities({sizes.get('moment', 0)} inequalities, {sizes.get('equality', 0)} equalities, "
            f"{self.n:,} rows, parameters {dict(self.parameters)})"
        )

    def _units(self, *options: Any) -> DrawnUnits:
        parse: Callable[..., DrawnUnits] = DrawnUnits.parse
        return parse(self.n, self._clusters, *options, self._series, self._obs_weights)

    def _fit(self, units: DrawnUnits, options: Options) -> InequalityFit:
        counts = dict(self._counts) | ({"moments left out": self._left_out} if self._left_out else {})
        alone = Workers(
            options.workers.n_jobs, options.workers.progress
        )  # the checkpoint is of this model only
        return (ConditionalFit if self._cubes else InequalityFit)(
            Searches(functools.partial(self._sample, units), self._constraints, options),
            self._box,
            units,
            Named(counts, "count"),
            functools.partial(self._fit_without, units, dataclasses.replace(options, workers=alone)),
            self._functions.check,
            functools.partial(LinearForm, self._function, units, self._weights, self._estimator),
        )

    def _fit_without(self, *options: Any, drop: Iterable[str]) -> InequalityFit:
        return self.select(drop=drop)._fit(*options)

    def _checkpoint(self, folder: Any, options: Mapping[str, Any]) -> Checkpoint:
        used, others = self._columns
        job: dict[str, Any] = {
            "data": sorted(used.items(), key=lambda column: repr(column[0])),
            "clusters": self._clusters,
            "parameters": self._box,
            "moments": (self.moment_names, self._function.sizes),
            "event_size": self._event_size,
            "conditioning": self._conditioning,
        }
        if self._obs_weights is not None:
            job["obs_weights"] = self._obs_weights
        # A column that is read only at some thetas is among the others, and counts if the code names it.
        model = self._functions.identity(self._box.landmarks(), columns=others)
        return Checkpoint.open(folder, job | dict(options), model)

    def _series(self) -> Array:
        """Each moment's rows at a few thetas, whose combinations stand for those at any other."""
        return np.array([self._function.rows(point).copy() for point in self._probes]).T

    def _check_size(self) -> None:
        n, k = self._function.n, len(self._function.names)
        if n < MIN_ROWS:
            raise InputError(f"The data has too few rows: {n}. At least {MIN_ROWS} are needed.")
        if n * k > MAX_CELLS:
            raise InputError(f"{n:,} rows times {k:,} moments is past the limit of {MAX_CELLS:,}. Use fewer.")
        if self._clusters is not None and self._clusters.max() + 1 < MIN_CLUSTERS:
            raise InputError(
                f"There are too few clusters: {self._clusters.max() + 1}. Clusters are the independent units, and "
                f"at least {MIN_CLUSTERS} are needed. Cluster at a finer level."
            )

    def _refuse_averages(self) -> None:
        function = self._function
        outputs = function.outputs(plain_theta(self._box, self._probes[0]))
        if not any(np.ndim(column) for column in function.columns(outputs)):
            raise InputError(
                f"Each moment is a single number, but it must have one value for each of the {function.n} rows of the "
                "data. If these are sample means, leave the mean out: optmi needs the rows for a variance."
            )

    def _sample(self, units: DrawnUnits, origin: Array | None = None) -> Sample:
        """``origin`` is the point to trace around, if not the centre of the box."""
        if len(self._box.free) > MAX_PARAMETERS:
            raise InputError(
                f"{len(self._box.free)} free parameters is past the limit of {MAX_PARAMETERS} for a search. Fix some "
                "or, if the moments are linear in them, use method='gcc'."
            )
        if self._estimator:
            return Preliminary(self._function, self._weights(units, False), self._estimator)
        trace: Trace | str = f"it has more than {MAX_TRACED_MOMENTS:,} moments"
        if len(self.moment_names) <= MAX_TRACED_MOMENTS:
            trace = self._trace if origin is None or self._cubes else self._trace_around(origin)
        weights = self._weights(units, isinstance(trace, Trace))
        if self._cubes:
            return ConditionalSample(self._function, weights, self._cubes, trace)
        if isinstance(trace, str):
            return Sample(self._function, weights, trace)
        return represent(self._function, trace, weights)

    def _weights(self, units: DrawnUnits, traced: bool) -> Weights:
        """With the events that the sample missed. They are found once for each kind of unit."""
        if units.block_length not in self._noise:
            missing = missing_in_cubes if self._cubes else missing_events
            noise = Events(self._function, units, self._estimator, missing).noise(self._event_size, traced)
            if units.weights is not None:  # an event has the weight of the rows that could have one
                inside = self._function.rows(self._probes[0]) != 0
                inside |= ~inside.any(axis=0)
                noise = noise * np.sqrt(units.weights**2 @ inside / inside.sum(axis=0))
            equalities = noise[:, self._function.sizes.get("moment", 0) :]
            self._noise[units.block_length] = np.hstack([noise, -equalities])
        return Weights(units, self._noise[units.block_length])

    @cached_property
    def _trace(self) -> Trace | str:
        return self._trace_around(self._box.centre)

    def _trace_around(self, origin: Array) -> Trace | str:
        """The trace, or why there is none."""
        try:
            return trace_moments(self._function, origin, self._probes)
        except Untraceable as why:
            first, again = (self._function.rows(self._probes[0]).copy() for _ in range(2))
            if not np.allclose(first, again, rtol=0, atol=1e-9 * np.abs(first).max(axis=0)):
                raise InputError(
                    "The moment function gives different values each time that it is called at the same theta. "
                    "Draw its random numbers once, outside it, or from a generator with a fixed seed."
                ) from None
            warn(why.notice("The moment function", "It is solved numerically, which is slower."))
            return str(why)


def _values(function: MomentFunction, point: Array) -> Iterator[Array]:
    yield function.rows(point, finite=False)
    if function.box.constraints is not None:
        yield function.box.constraints(point)[None]


def _estimated(
    function: Callable[..., Any], estimator: Estimator, w: Data, theta: Any, *estimate: Any
) -> Any:
    return function(w, theta, estimate[0] if estimate else estimator(w, theta))

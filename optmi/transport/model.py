"""Declaring an incomplete model."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.functions import Functions
from optmi.inputs.limits import MAX_CELLS, within_memory
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.resampling.checkpoint import Checkpoint
from optmi.resampling.parallel import Workers
from optmi.results.calls import Recorded
from optmi.solvers.choice import solver_names
from optmi.transport.critical.decision import Procedure
from optmi.transport.declaration import latent as laws
from optmi.transport.declaration import validity
from optmi.transport.declaration.draws import Draws
from optmi.transport.declaration.observations import Observations
from optmi.transport.declaration.rules import Declaration, Rules, moved_law
from optmi.transport.fit import IncompleteFit
from optmi.transport.solving.programs import Programs

DISCREPANCIES = ("otw", "ote", "oty")
CRITICAL = ("relaxation", "parameter-free", "exact")


class IncompleteModel(Recorded):
    """A model that predicts a set of outcomes, for tests that hold their level at every sample size.

    The method is Li and Henry's (2026). The statistic is the least cost of matching the model's predictions with
    the observations, and its critical value is simulated.

    Given the covariates, the latents are independent across rows. Nothing is assumed about how an
    outcome is selected from its set. Say what the model predicts in one of four ways: ``interval``; ``support``
    with ``allowed``, ``masses``, ``latent_bounds`` or a ``discrepancy``; ``predict``; or ``latent_bounds`` alone.

    Every function works row by row on arrays. ``y`` and ``x`` map column names to arrays, ``theta`` maps names
    to numbers, and ``u`` has shape (rows,) for one distribution and (rows, d) for several.

    Args:
        data: A pandas or Polars frame, or a mapping of arrays or lists.
        parameters: Each parameter's range, as ``{name: (low, high)}``. Equal ends fix it. An ``optmi.Vector`` stands
            for several.
        outcome: The outcome's column, or a list of them.
        covariates: The exogenous columns. Rows are matched on them.
        latent: A ``scipy.stats`` distribution, a list of independent ones, a ``multivariate_normal``, or a
            function ``latent(x, theta)`` that returns one of these.
        interval: ``interval(u, x, theta)`` gives the pair of the least and the greatest outcome.
        support: Every possible outcome, if there are finitely many: numbers, or tuples for several columns.
        allowed: ``allowed(y, u, x, theta)`` is true where the model allows the outcome ``y``.
        masses: ``masses(x, theta)`` maps each set that the model can predict, a tuple of outcomes, to its
            probability. It lists the same sets at every theta. No points then approximate the latents.
        predict: ``predict(u, x, theta)`` lists the outcomes, where each latent allows finitely many that no
            ``support`` can hold, such as equilibria with prices. It returns ``(rows, y)``: each outcome's position
            in ``u``, and a mapping from each outcome column to its values. Every row needs an outcome. The arrays
            may hold several simulated samples, one below another.
        latent_bounds: ``latent_bounds(y, x, theta)`` gives the pair of the least and the greatest latent that
            explain ``y``, each shaped like ``u``. OTW and OTE need it, unless ``interval`` is monotone in one
            latent.
        discrepancy: "otw", "ote", "oty", or ``discrepancy(u, x, y, x_observed, theta)``, the cost of explaining
            the observation ``(y, x_observed)`` by ``(u, x)``. By default OTW where it can be computed and
            the latents are independent, and otherwise OTY.
        convex: Declares that every cost is convex in an interval's outcome, which the relaxation needs. It holds
            for OTW and OTE when both ends are linear in the latent or, if ``latent`` is a function, in the normal
            that it transforms. OTY needs no declaration.
        groups: Labels between which nothing is transported: a column, a list of columns, or a value for each row.
        missing: "raise", or "drop" to leave out rows with a missing value.

    Raises:
        InputError: If the declaration is incomplete or contradictory, no valid critical value is known for it, a
            function gives the wrong shape, a row's outcome is impossible, or a group is too large.

    Examples:
        A regressor with a slope of 1 is known only to lie between ``low`` and ``low + 1``.

        >>> import numpy as np
        >>> from scipy import stats
        >>> import optmi
        >>> w, noise = np.random.default_rng(0).normal(size=(2, 50))
        >>> def interval(u, x, theta):
        ...     least = theta["slope"] * x["low"] + u
        ...     return least, least + theta["slope"]
        >>> model = optmi.IncompleteModel(
        ...     {"y": w + noise, "low": np.floor(w)}, {"slope": (0, 5)},
        ...     outcome="y", covariates="low", latent=stats.norm(), interval=interval, convex=True,
        ... )
        >>> fit = model.fit(draws=99, seed=1)
        >>> fit.test({"slope": 1}).reject, fit.test({"slope": 5}).reject
        (False, True)
    """

    def __init__(
        self,
        data: Any,
        parameters: Mapping[str, tuple[float, float]],
        *,
        outcome: str | Sequence[str],
        covariates: str | Sequence[str] = (),
        latent: Any = None,
        interval: Callable[..., Any] | None = None,
        support: Iterable[Any] | None = None,
        allowed: Callable[..., Any] | None = None,
        masses: Callable[..., Any] | None = None,
        predict: Callable[..., Any] | None = None,
        latent_bounds: Callable[..., Any] | None = None,
        discrepancy: str | Callable[..., Any] | None = None,
        convex: bool = False,
        groups: Any = None,
        missing: str = "raise",
    ) -> None:
        self._box = box = Box.parse(parameters)
        for name, given, signature in (
            ("interval", interval, "(u, x, theta)"),
            ("allowed", allowed, "(y, u, x, theta)"),
            ("masses", masses, "(x, theta)"),
            ("predict", predict, "(u, x, theta)"),
            ("latent_bounds", latent_bounds, "(y, x, theta)"),
        ):
            if given is not None:
                checks.function(name, given, signature)
        if discrepancy is not None and not callable(discrepancy):
            folded = discrepancy.lower() if isinstance(discrepancy, str) else discrepancy
            discrepancy = checks.choice("discrepancy", folded, DISCREPANCIES)
        sample = Observations(data, outcome, covariates, groups, missing, weighted=discrepancy != "ote")
        self._functions = functions = Functions()
        interval, allowed = functions.add("interval", interval), functions.add("allowed", allowed)
        masses, predict = functions.add("masses", masses), functions.add("predict", predict)
        latent_bounds = functions.add("latent_bounds", latent_bounds)
        discrepancy = functions.add("discrepancy", discrepancy)
        latent = latent if laws.is_distribution(latent) else functions.add("latent", latent)
        law, moved, independent = _latent(latent, sample, box)
        invertible = latent_bounds is not None or bool(interval and law and law.dim == 1)
        if discrepancy is None:
            discrepancy = "otw" if invertible and independent and masses is None else "oty"
        values = None if support is None else validity.parse_support(support, len(sample.outcomes))
        self._declared = Declaration(
            sample, law, moved, interval, values, allowed, masses, latent_bounds, discrepancy,
            checks.flag("convex", convex), predict,
        )  # fmt: skip
        validity.check_combination(self._declared, invertible)
        sample.limit_rows(merged=self._declared.merges)
        with within_memory(
            sample.n, f"The limit on one array is {MAX_CELLS:,} numbers. Use fewer rows or outcomes"
        ):
            self._outcomes = validity.check_outcomes(Rules(self._declared, box.theta(box.centre)))
            functions.fix(partial(_values, self._declared, box), box.spread(2)[1])

    @property
    def n(self) -> int:
        """The number of rows used."""
        return self._declared.sample.n

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the outcomes and covariates in the rows used, as numbers."""
        sample = self._declared.sample
        columns = [*sample.outcomes, *sample.covariates]
        return pd.DataFrame(np.hstack([sample.y, sample.x]), sample.labels, columns)

    @property
    def parameters(self) -> Named[tuple[float, float]]:
        """Each parameter's range."""
        return self._box.ranges

    def fit(
        self,
        *,
        draws: int = 999,
        seed: int = 0,
        points: Any = None,
        latents: Any = None,
        critical: str = "relaxation",
        solver: Any = "auto",
        effort: int = 1,
        n_jobs: int = 1,
        progress: bool = True,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> IncompleteFit:
        """Fix the points and the draws. Nothing is solved until a question is asked.

        So a fault of the model at one theta is raised by the question that reaches it. The draws are the Monte Carlo
        latent samples of Li and Henry (2026), definition 3, and the same ones serve every theta.

        Args:
            draws: The number of simulated latent samples.
            seed: Fixes the points and the draws, whatever ``n_jobs`` is.
            points: The n points that stand for the latent distribution: "sobol", "halton", "golden", "random",
                or an array of shape (n,) or (n, d). By default the model's exact masses, or else Sobol's.
            latents: The simulated latents, of shape (draws, n) or (draws, n, d), in place of the generator. If
                ``latent`` is a function, these and ``points`` are the standard normals that it transforms.
            critical: "relaxation", "parameter-free" or "exact". Each is at least the worst case (2.11). Where
                the relaxation is not known to be, the parameter-free value replaces it, and results say so.
            solver: A solver, or a mapping from "transport" and "worst-case" to one.
            effort: Multiplies the number of independent searches in ``project``. Raise it if ends are marked.
            n_jobs: The number of worker processes, or -1 for every core.
            progress: Whether long work shows a progress bar.
            checkpoint: A folder, in which finished work is written as it goes. The same calls then resume a job that
                was stopped, and give the result of an unbroken one. A folder from another job is refused.

        Returns:
            The fit, to ask for ``test``, ``project`` or ``plan``.

        Raises:
            InputError: If an option is invalid, an array has the wrong shape, or ``critical`` is not valid or too
                costly for this model.
            SolverError: If a named solver is unknown or not installed.
        """
        self._functions.check()
        declared = self._declared
        asked = checks.choice("critical", critical, CRITICAL)
        critical, notes = validity.valid_critical(declared, asked)
        simulates = declared.masses is None or declared.allowed or declared.latent_bounds
        law = declared.law if simulates else None
        drawn = Draws.parse(declared.sample, law, declared.masses is not None, draws, seed, points, latents)
        programs = Programs(solver, exact=critical == "exact")
        procedure = Procedure(declared, self._outcomes, drawn, programs, critical)
        workers, box, effort = Workers(n_jobs, progress), self._box, checks.integer("effort", effort)
        if checkpoint is not None:
            sample = declared.sample
            job = {
                "data": (sample.y, sample.x),
                "groups": [group.rows for group in sample.groups],
                "parameters": box,
                "seed": drawn.seed,
                "draws": (drawn.count, drawn.given),
                "points": points if points is None or isinstance(points, str) else drawn.points,
                "critical value": asked,
                "solver": solver_names(solver),
            }
            rest = (
                sample.outcomes,
                sample.covariates,
                declared.law,
                declared.support,
                declared.method,
                declared.convex,
            )
            model = self._functions.identity(box.landmarks(), *rest, drawn.points)
            workers = Workers(n_jobs, progress, Checkpoint.open(checkpoint, job, model))
        return IncompleteFit(procedure, box, workers, notes, self._functions.check, effort)

    def __repr__(self) -> str:
        declared, names = self._declared, checks.listing(self._box.names) or "none"
        kind = "a continuous outcome" if declared.predict is None else "predicted outcomes"
        if declared.support is not None:
            kind = f"{len(declared.support)} outcomes"
        return (
            f"IncompleteModel({declared.sample}, {kind}, discrepancy {declared.method}, parameters {names})"
        )


def _values(declared: Declaration, box: Box, point: Array) -> Iterator[Array]:
    return Rules(declared, box.theta(point)).some_values()


def _latent(latent: Any, sample: Observations, box: Box) -> tuple[laws.Law | None, Any, bool]:
    """The law that is drawn from, the function that moves it if any, and whether its components are independent."""
    if latent is None:
        return None, None, False
    if laws.is_distribution(latent):
        law = laws.parse(latent)
        return law, None, law.root is None
    probes = [box.theta(point) for point in box.spread(2)]
    found = [moved_law(latent, sample.covariates_at(), theta, sample.n) for theta in probes]
    return found[0].standard(), latent, all(each.root is None for each in found)

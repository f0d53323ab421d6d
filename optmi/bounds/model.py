"""``Bounds``: the user's function, its resamples, and the questions that they answer."""

import contextlib
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from optmi.bounds.stoye import Pair
from optmi.errors import InputError, ignoring_warnings
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Data, read, to_floats
from optmi.inputs.functions import Functions
from optmi.inputs.limits import MAX_LINEAR_ROWS, MIN_CLUSTERS, MIN_ROWS
from optmi.inputs.named import Named
from optmi.linear import answers
from optmi.linear.geometry.pieces import Pieces
from optmi.linear.model import LinearInequalities
from optmi.resampling.draws import CHUNK_CELLS, Resampler, chunks, generator
from optmi.resampling.parallel import Workers
from optmi.resampling.units import Units
from optmi.results.calls import Recorded
from optmi.results.projection import SIDES, Projection
from optmi.results.summary import Result, Summary
from optmi.results.tests import Reference, TestResult
from optmi.solvers.log import SolveLog

TASK = 50  # draws that a worker takes at a time
ROUNDING = 1e-13  # of the bounds' size: a smaller standard error is no noise
UNSEEN = (
    4  # events, whose variance a bound gets if it shows none, as in the interval of Agresti and Coull (1998)
)
ALTERATIONS, FIRST = 200, 5  # of the data, to find an event's size, and how many of those that show one count

Labelled = dict[tuple[str, str], float]  # each bound, by its side and its name


class Bounds(Recorded):
    """One number that lies between bounds which you can compute from the data, such as Manski's or Lee's.

    The function runs again on each resample, so its first stages count in the standard errors. **Return the pieces of
    a maximum or a minimum separately**: the bootstrap of a maximum fails where its pieces are nearly tied.

    Args:
        function: ``function(w)`` gives ``(lower, upper)``, where ``w`` maps column names to arrays. Each is a number,
            or several in a list or by name. The parameter is above every lower bound and below every upper one. A
            bound may be infinite.
        data: A pandas or Polars frame, or a mapping of arrays or lists.
        cluster: A column's name, or a label for each row. Whole clusters are then resampled.
        missing: "raise" refuses NaN in a column that is used, and "drop" leaves those rows out.
        name: The parameter's name in results.

    Raises:
        InputError: If a column that is used is absent, not numeric or has missing values; if the function does not
            give two sets of numbers; or if there are too few rows or clusters.

    Examples:
        The mean of an outcome between 0 and 1, which is seen in four rows of five.

        >>> import numpy as np
        >>> import optmi
        >>> rng = np.random.default_rng(0)
        >>> data = {"y": rng.random(1000), "seen": rng.random(1000) < 0.8}
        >>> def manski(w):
        ...     known = np.mean(w["seen"] * w["y"])
        ...     return known, known + np.mean(1 - w["seen"])
        >>> print(optmi.Bounds(manski, data).fit().project().conf_int().round(2))
               lower  upper
        theta   0.39   0.63
    """

    def __init__(
        self,
        function: Callable[..., Any],
        data: Any,
        *,
        cluster: Any = None,
        missing: str = "raise",
        name: str = "theta",
    ) -> None:
        self._functions, self._name = Functions(), str(name)
        self._function = self._functions.add("function", checks.function("function", function, "w"))

        def use(data: Data) -> None:
            self._units = Units(data.n, None if cluster is None else data.codes(cluster))
            self._estimates = _evaluate(self._function, data)

        self._data = read(data, missing, use)
        least = MIN_ROWS if cluster is None else MIN_CLUSTERS
        if self._units.count < least:
            raise InputError(
                f"There are too few {self._units.kind}s to resample: {self._units.count}. At least {least} are needed."
            )
        self._functions.fix(partial(_values, self._function, self._data), np.zeros(0))

    def fit(self, *, draws: int = 1000, seed: int = 0, n_jobs: int = 1, progress: bool = True) -> "BoundsFit":
        """Choose the resamples. They run when a question first needs them.

        Args:
            draws: The number of resamples.
            seed: Fixes every result, whatever ``n_jobs`` is.
            n_jobs: The number of worker processes, or -1 for every core.
            progress: Whether work that runs past two seconds shows a bar on a terminal or in a notebook.

        Returns:
            The fit, whose ``project`` and ``test`` share these draws.

        Raises:
            InputError: If an option is not valid.
        """
        self._functions.check()
        resampler = Resampler.parse(self._units.count, checks.integer("draws", draws, 20), seed)
        return BoundsFit(self, resampler, Workers(n_jobs, progress))

    def __repr__(self) -> str:
        return f"Bounds({len(self._estimates)} bounds on {self._name}, {self._data.n:,} rows)"

    def _resample(self, resampler: Resampler, draws: range) -> Array:
        """(draws, bounds). A draw that fails is an error: leaving it out would hide the noise that made it fail."""
        found, units = [], self._units
        for draw, picked in zip(draws, resampler.indices(draws)):
            try:
                bounds = _evaluate(self._function, self._data.take(units.members(picked)))
                if list(bounds) != list(self._estimates):
                    raise InputError(
                        f"It gave {_listing(bounds)}, and on the data {_listing(self._estimates)}."
                    )
                if (np.isinf([*bounds.values()]) != np.isinf([*self._estimates.values()])).any():
                    raise InputError("A bound is infinite only there, or only on the data.")
            except Exception as error:
                raise InputError(
                    f"The function fails on resample {draw}. {str(error).rstrip('.')}. It must give the same bounds on "
                    f"every resample, and a resample may lack a cell of few {units.kind}s: merge such cells."
                ) from error
            found.append(list(bounds.values()))
        return np.array(found)

    def _event_sizes(self, loosens: Array, seed: int) -> Array:
        """How far one event would move each bound in the direction ``loosens``. It is 0 if none can.

        More and more units take each column's values from other units. The first changes are those of single events.
        """
        units, random, changes = self._units, generator(seed, "unseen events"), [0 * loosens]
        for count in np.geomspace(1, units.count, ALTERATIONS).round().astype(int):
            rows, columns = units.members(random.permutation(units.count)[:count]), {}
            for name, values in self._data.split()[0].items():
                columns[name] = values.copy()
                columns[name][rows] = values[
                    np.resize(units.members(random.permutation(units.count)), len(rows))
                ]
            with (
                contextlib.suppress(Exception),
                ignoring_warnings(),
            ):  # it need not work on data that are made up
                found = _evaluate(self._function, self._data, columns)
                changes.append(loosens * [found[label] - each for label, each in self._estimates.items()])
        least = ROUNDING * np.abs([*self._estimates.values()])
        moves = [
            each[(each > tiny) & (each < np.inf)][:FIRST] for each, tiny in zip(np.transpose(changes), least)
        ]
        return np.array([np.median(each) if len(each) else 0.0 for each in moves])


class BoundsFit(Result):
    """Bounds with their resamples, from ``Bounds.fit``. It prints each bound with its standard error."""

    __signature__ = inspect.Signature()  # only optmi builds one, so help() opens with no arguments

    def __init__(self, model: Bounds, resampler: Resampler, workers: Workers) -> None:
        self._model, self._resampler, self._workers, self._name = model, resampler, workers, model._name
        self._estimates = np.array(list(model._estimates.values()))
        self._signs = np.array([1.0 if side == "lower" else -1.0 for side, _ in model._estimates])
        lower, upper = self._estimates[self._signs > 0], self._estimates[self._signs < 0]
        self._tightest = [lower.argmax(), len(lower) + upper.argmin()]

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each bound, with its ``estimate``, ``std. error``, and the ``degrees of freedom`` of that."""
        variance, freedom, _ = self._noise
        columns = {
            "estimate": self._estimates,
            "std. error": np.sqrt(variance.diagonal()),
            "degrees of freedom": freedom,
        }
        return pd.DataFrame(columns, [f"{side} {name}".strip() for side, name in self._model._estimates])

    def identified_set(self) -> Projection:
        """The plug-in bounds: the highest lower bound and the lowest upper one. This is not a confidence interval.

        Returns:
            One row. If the bounds cross, the set is empty, and a note gives them.
        """
        lower, upper = self._estimates[self._tightest].tolist()
        if lower <= upper + ROUNDING * abs(upper):
            return self._projection([(min(lower, upper), upper)], "Plug-in bounds", None, [], SolveLog())
        note = (
            f"The estimated bounds cross: the lower is {lower:.6g} and the upper {upper:.6g}. See project()."
        )
        return replace(self._projection([], "Plug-in bounds", None, [], SolveLog()), notes=(note,))

    def project(self, *, alpha: float = 0.05) -> Projection:
        """The confidence interval for the parameter. It is never empty.

        For one pair of bounds it is that of Stoye (2020), which is Imbens and Manski's (2004) where they are far apart.
        With several, that of the tightest pair is joined with the hybrid interval of ``LinearInequalities``.

        Args:
            alpha: One less the coverage, below 0.5.

        Returns:
            One row. A note says if the bounds cross by more than noise.

        Raises:
            InputError: If ``alpha`` is not valid, or the function fails on a resample or never changes.
        """
        alpha, log = answers.level(alpha), SolveLog()
        spans, cross = [self._pair.interval(alpha)], self._pair.cross(alpha)
        if self._several:
            found = self._several.project(alpha=alpha)
            spans, cross, log = [*spans, *found.region.pieces], found.empty, found.solves
        crossing = (
            "The bounds cross by more than noise, which is evidence against the assumptions behind them. The interval "
            "is then for a mean of the tightest two, which weighs each by its precision."
        )
        spans = Pieces.union([Pieces(spans)], self._pair.errors.max()).spans
        return self._projection(spans, self._method, alpha, [crossing] * cross + self._notes, log)

    def test(self, value: Any, *, alpha: float = 0.05) -> TestResult:
        """Test that the parameter has a value. The test accepts the values of ``project``.

        Args:
            value: The value.
            alpha: The level, below 0.5.

        Returns:
            The decision and the p-value. The statistic is how many standard errors the value lies outside the
            plug-in bounds, and the critical value how many the interval reaches on that side.

        Raises:
            InputError: If an argument is not valid, or the function fails on a resample or never changes.
        """
        value, interval = answers.value_of(value, self._name), self.project(alpha=alpha)
        pvalue = max(
            self._pair.pvalue(value), self._several.test(value, alpha=alpha).pvalue if self._several else 0
        )
        reject = not any(start <= value <= stop for start, stop in interval.region.pieces)
        side = int(self._pair.beyond(value).argmax())
        statistic, reach = (self._pair.beyond(at)[side] for at in (value, interval.conf_int().iloc[0, side]))
        reference, theta = Reference(max(reach, 0.0), pvalue), Named({self._name: value})
        more = interval.notes, interval.counts, interval.solves
        return TestResult(theta, self._method, alpha, max(statistic, 0.0), reject, reference, *more)

    def summary(self) -> Summary:
        """Each bound with its standard error."""
        return Summary(f"Bounds on {self._name}", [self.estimates, *self._notes])

    @cached_property
    def _noise(self) -> tuple[Array, Array, Array]:
        """The estimates' variance matrix, each variance's degrees of freedom, and which bounds no resample moves."""
        self._model._functions.check()
        resampler, count = self._resampler, self._resampler.units
        tasks = chunks(resampler.draws, min(TASK, max(CHUNK_CELLS // count, 1)))
        draws = np.vstack(
            self._workers.map(partial(self._model._resample, resampler), tasks, "Resampling the bounds")
        )
        draws[:, np.isinf(self._estimates)] = 0.0
        errors = draws - draws.mean(axis=0)
        errors[:, np.ptp(draws, axis=0) <= ROUNDING * np.abs(draws).max()] = 0.0
        noisy, variance = errors.any(axis=0), errors.T @ errors / (resampler.draws - 1) * count / (count - 1)
        # A cell that never shows an outcome has the same share in every resample, which is not known for all that.
        if (silent := ~noisy & np.isfinite(self._estimates)).any():
            variance += UNSEEN * np.diag(self._model._event_sizes(-self._signs * silent, resampler.seed) ** 2)
        if not variance.any():
            raise InputError(
                "The bounds are the same in every resample. The function must read the data from its w, and the "
                "columns that it reads must vary."
            )
        # Satterthwaite's degrees of freedom are few if a bound rests on few units. A unit's influence is the covariance
        # of its count with the bound. The draws add normal noise to that, which dilutes the excess kurtosis.
        influence, kurtosis = np.zeros((count, noisy.sum())), np.zeros(len(noisy))
        for run in tasks:
            influence += resampler.counts(run).T @ errors[run][:, noisy]
        kurtosis[noisy] = ((influence / influence.std(axis=0)) ** 4).mean(axis=0) - 3
        of_units = np.maximum(
            (2 + kurtosis * (1 + count / resampler.draws) ** 2) / (2 * count), 1 / (count - 1)
        )
        return variance, 1 / (np.minimum(of_units, 0.5) + 1 / (resampler.draws - 1)), silent

    @cached_property
    def _pair(self) -> Pair:
        (variance, freedom, _), (lower, upper) = self._noise, self._tightest
        errors = np.sqrt(variance.diagonal()[self._tightest])
        rho = float(np.clip(variance[lower, upper] / errors[0] / errors[1], -1, 1)) if errors.all() else 0.0
        return Pair(self._estimates[self._tightest], errors, freedom[self._tightest], rho)

    @cached_property
    def _several(self) -> LinearInequalities | None:
        """None for one pair."""
        if len(self._estimates) == 2:
            return None
        finite = np.isfinite(self._estimates)
        signs = self._signs[finite]
        return LinearInequalities(
            estimates=-signs * self._estimates[finite],
            variance=self._noise[0][np.ix_(finite, finite)] * np.outer(signs, signs),
            target=-signs,
            clusters=max(self._pair.freedom.min() + 1, 3),
            seed=self._resampler.seed,
        )

    @property
    def _method(self) -> str:
        return "Stoye and hybrid" if self._several else "Stoye"

    @property
    def _notes(self) -> list[str]:
        units, table = self._model._units, self.estimates
        clusters = "" if units.codes is None else f" in {units.count:,} clusters"
        dropped = f" Rows dropped: {self._model._data.dropped:,}." if self._model._data.dropped else ""
        notes = [f"Based on {self._resampler.draws:,} resamples of {units.rows:,} rows{clusters}.{dropped}"]
        for varies, what in (
            (False, "are taken as known"),
            (True, f"get the variance of {UNSEEN} unseen events"),
        ):
            if len(names := table.index[self._noise[2] & ((table["std. error"] > 0) == varies)]):
                notes.append(f"These are the same in every resample, and {what}: {checks.listing(names)}.")
        return notes

    def _projection(
        self, spans: Any, method: str, alpha: float | None, notes: Any, log: SolveLog
    ) -> Projection:
        found = answers.projection(spans, self._name, method, alpha, notes, log)
        return replace(found, counts=Named({"rows dropped": self._model._data.dropped}, "count"))


def _evaluate(
    function: Callable[..., Any], data: Data, altered: Mapping[str, Array] | None = None
) -> Labelled:
    """The function's bounds, checked."""
    with np.errstate(all="ignore"):
        output = function(altered or data)
    if not isinstance(output, tuple | list | np.ndarray) or not np.iterable(output) or len(output) != 2:
        raise InputError(f"The function must return (lower, upper), not {output!r:.80}.")
    found: Labelled = {}
    for side, given, wrong in zip(SIDES, output, (math.inf, -math.inf)):
        named = isinstance(given, Mapping | pd.Series)
        each: Any = list(dict(given).values()) if named else given if np.iterable(given) else [given]
        if not 0 < len(each) < min(data.n, MAX_LINEAR_ROWS) or any(map(np.ndim, each)):
            raise InputError(
                f"The {side} bound must be a number, or a few in a list or by name, not {given!r:.80}. If it has a "
                "value for each row, take their mean. If there is none, return an infinite one."
            )
        names = map(str, dict(given) if named else range(len(each)) if np.iterable(given) else [""])
        for name, value in zip(names, to_floats(each, f"The {side} bound").tolist()):
            if math.isnan(value) or value == wrong:
                raise InputError(
                    f"The bound {f'{side} {name}'.strip()!r} is {value}, as from the mean of no rows."
                )
            found[side, name] = value
    return found


def _values(function: Callable[[Data], Any], data: Data, point: Array) -> list[Array]:
    return [np.array([list(_evaluate(function, data).values())])]


def _listing(bounds: Labelled) -> str:
    return f"the {len(bounds)} bounds {checks.listing(' '.join(label).strip() for label in bounds)}"

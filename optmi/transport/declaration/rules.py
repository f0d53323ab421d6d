"""What the user declared, and their functions at one theta, with every answer checked."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.limits import MAX_CORRELATED_LATENTS
from optmi.inputs.named import Named
from optmi.inputs.parameters import evenly_spread
from optmi.results.summary import assignment
from optmi.transport.declaration import latent as laws
from optmi.transport.declaration.latent import Law
from optmi.transport.declaration.observations import Observations
from optmi.transport.declaration.prediction import Prediction, read_prediction

Sets = NDArray[np.bool_]  # a row for each set, and a column for each outcome of the support
Function = Callable[..., Any]

MASS_ROUNDING = 1e-6  # a user's probabilities may come from numerical integration
ZERO_COST = 1e-14  # a smaller discrepancy is rounding, so the outcome is allowed
SINGULAR = 1e-8  # an eigenvalue of the latents' correlations below this leaves the costs half their digits
NO_OUTCOME = "Say what may happen there, for example any outcome, or narrow the parameters' ranges."


@dataclass(frozen=True, eq=False)
class Declaration:
    """The arguments of ``IncompleteModel``, checked. ``law`` is free of x and theta, and ``moved`` moves it."""

    sample: Observations
    law: Law | None
    moved: Function | None
    interval: Function | None
    support: Array | None
    allowed: Function | None
    masses: Function | None
    latent_bounds: Function | None
    discrepancy: str | Function
    convex: bool
    predict: Function | None

    @property
    def finite(self) -> bool:
        """Whether a latent allows finitely many outcomes."""
        return self.support is not None or self.predict is not None

    @property
    def merges(self) -> bool:
        """Whether equal rows have equal costs, so that one can stand for all."""
        return self.support is not None and self.discrepancy == "oty"

    @property
    def in_latent_space(self) -> bool:
        """Whether the discrepancy is (2.5), which the parameter-free critical value dominates."""
        return self.discrepancy in ("otw", "ote")

    @property
    def method(self) -> str:
        return self.discrepancy.upper() if isinstance(self.discrepancy, str) else "OT"

    @cached_property
    def units(self) -> Array:
        """What (2.5) divides each latent by."""
        assert self.law is not None
        return self.law.sd() if self.discrepancy == "otw" else np.ones(self.law.dim)

    def uncorrelated(self, base: Array) -> Array:
        """Latents whose distance in ``units`` is the one that (2.5) weighs, in the bound of section 2.2.2."""
        assert self.law is not None
        if self.law.root is None or self.discrepancy != "otw":
            return base
        return np.linalg.solve(self.law.root, (base / self.units).T).T * self.units

    @cached_property
    def named_sets(self) -> dict[tuple[Any, ...], Sets]:
        """The keys that ``masses`` has returned so far, as sets of outcomes."""
        return {}

    @cached_property
    def x(self) -> Named[Array]:
        return self.sample.covariates_at()


class Rules:
    """Latents come in on the scale of ``Declaration.law``, with one for each row of the sample."""

    def __init__(self, declared: Declaration, theta: Named[float]) -> None:
        self.declared, self.sample, self.theta = declared, declared.sample, theta

    @cached_property
    def law(self) -> Law:
        """The latent's distribution in the user's own units."""
        declared = self.declared
        assert declared.law is not None
        if declared.moved is None:
            return declared.law
        law = moved_law(declared.moved, declared.x, self.theta, self.sample.n)
        if law.dim != declared.law.dim:
            raise InputError(f"latent changes its dimension{_at(self.theta)}. Keep one dimension.")
        return law

    @cached_property
    def correlation(self) -> Array | None:
        """What (2.5) weighs the latents by, beyond their units. OTE weighs only a function's standard normals."""
        unweighted = self.declared.discrepancy == "ote" and self.declared.moved is None
        correlation = None if unweighted else self.law.correlation
        if correlation is None:
            return None
        if len(correlation) > MAX_CORRELATED_LATENTS:
            raise InputError(
                f"OTW and OTE take at most {MAX_CORRELATED_LATENTS} correlated latents, and latent has "
                f"{len(correlation)}. Use discrepancy='oty'."
            )
        if np.linalg.eigvalsh(correlation)[0] < SINGULAR:
            raise InputError(
                f"The covariance of latent is not positive definite{_at(self.theta)}, and the discrepancy needs "
                "its inverse. Remove the redundant latent, narrow the ranges, or use discrepancy='oty'."
            )
        return correlation

    def moved(self, base: Array) -> Array:
        return base if self.declared.moved is None else self.law.from_normal(base)

    def mixed(self, base: Array) -> Array:
        """Latents on the scale of ``unmoved``, where those that explain an outcome are still a box."""
        return base if self.declared.moved is None else self.law.mixed(base)

    def unmoved(self, low: Array, high: Array) -> tuple[Array, Array]:
        """A box in the user's units, on a scale that is free of x and theta but for the correlation."""
        if self.declared.moved is None:
            return low, high
        return self.law.to_normal(low, lowest=True), self.law.to_normal(high, lowest=False)

    def interval(self, u: Array, ordered: bool = True) -> tuple[Array, Array]:
        """The ends of each row's interval of outcomes, at latents in the user's units."""
        assert self.declared.interval is not None
        found = self.declared.interval(self._shown(u), self.declared.x, self.theta)
        low, high = self._pair("interval", found, (self.sample.n,))
        if ordered:
            self._in_order("interval", low, high)
        return low, high

    def latent_bounds(self, y: Array) -> tuple[Array, Array]:
        """The user's box of latents that explain each outcome, in the user's units."""
        assert self.declared.latent_bounds is not None
        found = self.declared.latent_bounds(self.sample.outcomes_as(y), self.declared.x, self.theta)
        shape = (len(y),) if self.law.scalar else (len(y), self.law.dim)
        low, high = (end.reshape(len(y), -1) for end in self._pair("latent_bounds", found, shape))
        self._in_order("latent_bounds", low, high)
        empty = (low == np.inf) | (high == -np.inf)
        self.refuse(empty, "latent_bounds holds no finite latent", "Correct its ends.")
        return low, high

    def sets(self, base: Array) -> Sets:
        """The outcomes that the model allows each row."""
        declared, n = self.declared, self.sample.n
        u, x = self.moved(base), declared.x
        sets = np.empty((n, len(self._each_outcome)), dtype=bool)
        for at, y in enumerate(self._each_outcome):
            if declared.allowed is not None:
                found = self._array("allowed", declared.allowed(y, self._shown(u), x, self.theta), (n,))
                self.refuse(
                    found != (found != 0), "allowed gives neither True nor False", "Return a comparison."
                )
                sets[:, at] = found
            elif declared.latent_bounds is not None:
                low, high = self.boxes[at]
                sets[:, at] = ((low <= u) & (u <= high)).all(axis=1)
            else:
                sets[:, at] = self.discrepancy(u, x, y, x, None) <= ZERO_COST
        self.refuse(~sets.any(axis=1), "The model allows no outcome for a latent", NO_OUTCOME)
        return sets

    def predictions(self, bases: Sequence[Array]) -> list[Prediction]:
        """What the model predicts for each of some latent samples. They are stacked, for one call of ``predict``."""
        assert self.declared.predict is not None
        u = np.concatenate([self.moved(base) for base in bases])
        behind = np.tile(np.arange(self.sample.n), len(bases))
        x = self.declared.x if len(bases) == 1 else self.sample.covariates_at(behind)
        found = self.declared.predict(self._shown(u), x, self.theta)
        rows, y = read_prediction(found, self.sample.outcomes, len(u))
        for name, values in zip(self.sample.outcomes, y):
            fault = f"predict gives NaN or an infinite value for {name!r}"
            self.refuse(~np.isfinite(values), fault, "Correct it, or narrow the ranges.", behind[rows])
        choices = np.bincount(rows, minlength=len(u))
        self.refuse(choices == 0, "predict gives no outcome", NO_OUTCOME, behind)
        return Prediction(y.T[np.argsort(rows, kind="stable")], choices).split(len(bases))

    def discrepancy(
        self, u: Array, x: Named[Array], y: Named[Array], other: Named[Array], rows: Rows | None
    ) -> Array:
        """The user's own discrepancy, for pairs of a source and a sink."""
        assert callable(self.declared.discrepancy)
        found = self.declared.discrepancy(self._shown(u), x, y, other, self.theta)
        cost = self._array("discrepancy", found, (len(u),), rows)
        wrong = (cost < 0) | np.isinf(cost)
        self.refuse(wrong, "discrepancy is negative or infinite", "To forbid a match, use groups=.", rows)
        return cost

    def masses(self) -> tuple[Sets, Array]:
        """The predicted sets, and their probabilities in each cell."""
        assert self.declared.masses is not None
        rows = np.concatenate([group.first for group in self.sample.groups])
        found = self.declared.masses(self.sample.covariates_at(rows), self.theta)
        if not isinstance(found, Mapping) or not found:
            raise InputError(
                "masses must return a mapping from each set of outcomes to its probability, as in "
                f"{{(0,): p, (1,): q, (0, 1): 1 - p - q}}, not {type(found).__name__}."
            )
        if (keys := tuple(found)) not in self.declared.named_sets:
            self.declared.named_sets[keys] = np.array([self._members(key) for key in keys])
        sets = self.declared.named_sets[keys]
        masses = np.column_stack([self._array("masses", each, (len(rows),), rows) for each in found.values()])
        self.refuse(masses < -MASS_ROUNDING, "masses gives a negative probability", "Correct it.", rows)
        if (wrong := np.abs(masses.sum(axis=1) - 1) > MASS_ROUNDING).any():
            total = f"masses sum to {masses.sum(axis=1)[wrong][0]:.8g}, not 1,"
            self.refuse(wrong, total, "List every set that the model can predict, once.", rows)
        masses = np.maximum(masses, 0)
        return sets, masses / masses.sum(axis=1, keepdims=True)

    def some_values(self) -> Iterator[Any]:
        """What each of the user's functions gives, at the observed outcomes and at latents all over their law."""
        declared, sample = self.declared, self.sample
        if declared.masses is not None:
            yield from self.masses()
        if declared.law is None:
            return
        base = declared.law.from_normal(ndtri(evenly_spread(sample.n, declared.law.dim)))
        yield (u := self.moved(base))
        if declared.interval is not None:
            yield from self.interval(u, ordered=False)
        if declared.latent_bounds is not None:
            yield from self.latent_bounds(sample.y)
        if declared.allowed is not None:
            yield self.sets(base)
        if declared.predict is not None:
            yield self.predictions([base])[0].y
        if callable(declared.discrepancy):
            yield self.discrepancy(u, declared.x, sample.outcomes_as(sample.y), declared.x, None)

    def refuse(self, marked: Any, fault: str, remedy: str, rows: Rows | None = None) -> None:
        """If any row is marked, raise an error that names the first, and theta. By default ``rows`` is all of them."""
        if marked.any():
            at = int(np.argwhere(marked)[0][0])
            label = self.sample.labels[at if rows is None else rows[at]]
            raise InputError(f"{fault} at row {label!r}{_at(self.theta)}. {remedy}")

    @cached_property
    def _each_outcome(self) -> list[Named[Array]]:
        assert self.declared.support is not None
        return [self.sample.outcomes_as(np.tile(y, (self.sample.n, 1))) for y in self.declared.support]

    @cached_property
    def boxes(self) -> list[tuple[Array, Array]]:
        """``latent_bounds`` at each outcome of the support."""
        return [self.latent_bounds(np.column_stack(list(y.values()))) for y in self._each_outcome]

    def _shown(self, u: Array) -> Array:
        """A copy, so that a function that edits its argument cannot change the points."""
        return u[:, 0].copy() if self.law.scalar else u.copy()

    def _members(self, key: Any) -> Sets:
        support = self.declared.support
        assert support is not None
        try:
            listed = np.array(list(key) if isinstance(key, frozenset) else key, dtype=float)
            matches = (listed.reshape(-1, 1, support.shape[1]) == support).all(axis=2)
        except (TypeError, ValueError):
            matches = np.zeros((1, 1), dtype=bool)
        if not len(matches) or not matches.any(axis=1).all():
            raise InputError(f"masses names the set {key!r}. A set must be a tuple of outcomes from support.")
        return np.asarray(matches.any(axis=0))

    def _pair(self, name: str, found: Any, shape: tuple[int, ...]) -> list[Array]:
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise InputError(f"{name} must return a pair (lower, upper), not {found!r:.80}.")
        return [self._array(name, end, shape) for end in found]

    def _array(self, name: str, found: Any, shape: tuple[int, ...], rows: Rows | None = None) -> Array:
        try:
            values = np.asarray(found, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must return numbers, not {found!r:.80}.") from None
        if values.shape != shape:
            if values.shape not in ((), shape[1:]):
                raise InputError(
                    f"{name} must return one value for each row, {shape}, not shape {values.shape}."
                )
            values = np.broadcast_to(values, shape)
        self.refuse(np.isnan(values), f"{name} gives NaN", "Correct it, or narrow the ranges.", rows)
        return values

    def _in_order(self, name: str, low: Array, high: Array) -> None:
        if (low > high).any():
            ends = f"The lower end of {name}, {low[low > high][0]:g}, is above the upper, {high[low > high][0]:g},"
            self.refuse(low > high, ends, "Swap them, or correct the data.")


def moved_law(latent: Function, x: Named[Array], theta: Named[float], rows: int) -> Law:
    """The distribution that a user's function gives at one theta."""
    try:
        return laws.parse(latent(x, theta), rows)
    except (ValueError, np.linalg.LinAlgError) as error:
        if "definite" in str(error):  # SciPy's words for it vary, and speak of "the input matrix"
            raise InputError(
                f"The covariance of latent is not positive definite{_at(theta)}. Narrow the ranges, or build it "
                "from standard deviations and partial correlations."
            ) from error
        raise InputError(f"latent fails{_at(theta)}: {error}") from error


def _at(theta: Named[float]) -> str:
    return f" with {assignment(theta)}" if theta else ""

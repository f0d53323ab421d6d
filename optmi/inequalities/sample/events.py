"""Moments that rest on few events, and the variance that the events which the sample missed would give them.

Take ``1{cell} (y - p)`` in a cell that never shows y. Its variance comes from the cell's indicator alone, so its t
value is about minus the root of the cell's size, however small p is. Adding the variance of four events, as the
interval of Agresti and Coull (1998) does, makes the t test close to the exact binomial one.

The size of an event is found by calling the function with a column set to each of its values in turn. The column is
an outcome of a moment if the change is the same at two thetas. Its events are the rows that differ from the value
that most rows act as if they had. The event of a quantile, ``1{y <= theta}``, moves with theta. Its size and its
expected number are read off the moment's two values.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError, ignoring_warnings
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Data
from optmi.moments.function import MomentFunction, plain_theta
from optmi.resampling.units import Units

UNSEEN = 4  # events that are added: about the square of a two-sided 5% critical value
ENOUGH = 10  # events, as in the usual rule for a count's normal approximation
MINORITY = 3  # events are at most one in this many of the rows that could have one
MOST_LEVELS = 16  # of a column that is set to each of its values, and of the binary outcomes together
MOST_ALONE = 64  # columns that are set one at a time. Any others are set together
NEVER = 1e-9  # the weight of a value that no row has, which then counts only where no other moves a moment
ROUNDING = 1e-13

Mask = NDArray[np.bool_]
Setting = tuple[float, dict[str, Any]]  # a weight, and a value for each of some columns


def missing_events(count: Array) -> Array:
    """How many events are added to those that were seen: four, and at most ten in all."""
    return np.clip(ENOUGH - count, 0, UNSEEN)


class _Effect(NamedTuple):
    """What setting some columns does to each moment.

    Attributes:
        outcome: Whether they change it, and by the same at each theta.
        always_free: Whether no moment's change depends on theta.
        rare: Whether they are its outcome, and one setting changes only a few of its rows.
        seen: The least sum of squared changes over the settings, which is what the events in the sample give it.
        size: The root mean square of the changes that are not zero.
        clump: How many events come together.
    """

    settings: list[Setting]
    outcome: Mask
    always_free: bool
    rare: Mask
    seen: Array
    size: Array
    clump: Array


class _Anywhere(NamedTuple):
    """The moments at thetas all around the ranges.

    Attributes:
        nonzero: (rows, moments): whether a row is ever other than zero.
        constant: Whether a moment is always the same in every row.
        moves: Whether it changes with theta.
        values: Each theta's ``_two_values``.
    """

    nonzero: Mask
    constant: Mask
    moves: Mask
    values: Array


class _Altered(Mapping[str, Any]):
    """The data with some columns replaced. It records which columns are read."""

    def __init__(self, data: Data, columns: dict[str, Any]) -> None:
        self._data, self.columns = data, columns

    def __getitem__(self, name: str) -> Any:
        if name not in self.columns:
            self.columns[name] = self._data[name]
        return self.columns[name]

    def __contains__(self, name: object) -> bool:
        return name in self._data

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)


class Events:
    """Finds the moments with few events.

    Args:
        function: The moments.
        units: Events that come together in a cluster or a block count as one larger event.
        estimator: Gives the preliminary estimate, if the moments take one. It stays that of the true data.
        missing: How many events to add to those that were seen.
    """

    def __init__(
        self,
        function: MomentFunction,
        units: Units,
        estimator: Callable[..., Any] | None = None,
        missing: Callable[[Array], Array] = missing_events,
    ) -> None:
        self._function, self._units, self._missing = function, units, missing
        thetas = [plain_theta(function.box, point) for point in function.box.probes(2)]
        self._calls = [(each, estimator(function.data, each)) if estimator else (each,) for each in thetas]
        first = _Altered(function.data, {})
        self._rows = self._evaluate(self._calls[0], first).copy("K")
        self._columns = first.columns

    @np.errstate(all="ignore")
    def noise(self, event_size: float | None, traced: bool) -> Array:
        """(rare moments, moments): the root of the variance matrix that the missing events add to a unit's moments.

        ``event_size`` is the user's, for a moment that shows no event and that no column moves.
        """
        k = len(self._function.names)
        if not self._worth_a_look():
            return np.zeros((0, k))
        added, source, effects = np.zeros(k), np.full(k, -1), self._effects()
        seen = np.max([np.zeros(k), *(each.seen for each in effects)], axis=0)
        seen = np.minimum(seen, self._function.n * self._rows.var(axis=0))
        sized = np.any([np.zeros(k, dtype=bool), *(each.outcome for each in effects)], axis=0)
        for number, effect in enumerate(effects):
            variance = self._added(effect, seen)
            source[variance > added * (1 + 1e-6)] = number
            added = np.maximum(added, variance)
        quantile, variance = self._quantiles()
        added[quantile], source[quantile], sized = variance[quantile], -1, sized | quantile
        blank = self._blank(~sized, event_size is not None, traced)
        if event_size is None and blank.any():
            raise InputError(
                f"The moment {checks.listing(np.array(self._function.names)[blank].tolist())} is zero in some rows "
                "and the same in all the others, as when a cell never shows an outcome. A test then needs the size of "
                "one event, and no column of the data changes the moment by an amount that is free of theta. Pass "
                "that size as event_size=, which is 1 for an indicator, or 0 if no event is possible."
            )
        added[blank] = self._missing(np.zeros(1)) * (event_size or 0.0) ** 2
        root = (np.flatnonzero(added)[:, None] == np.arange(k)).astype(float)
        for number in np.unique(source[source >= 0]):
            own = source == number
            root[np.ix_(own[added > 0], own)] = self._correlation_root(effects[number].settings, own)
        return root * np.sqrt(added * self._units.n) / self._function.n

    @cached_property
    def _settings(self) -> list[list[Setting]]:
        """Each column's."""
        names = list(self._columns)
        alone = [
            [(share, {name: value}) for share, value in _levels(self._columns[name])]
            for name in names[:MOST_ALONE]
        ]
        ends = [
            (1.0, {name: end(self._columns[name]) for name in names[MOST_ALONE:]}) for end in (np.min, np.max)
        ]
        return [*alone, ends] if names[MOST_ALONE:] else alone

    @cached_property
    def _binary(self) -> list[str]:
        return [name for name, values in self._columns.items() if ((values == 0) | (values == 1)).all()]

    def _worth_a_look(self) -> bool:
        """False if counting the rows that each setting changes, at one theta, shows that no event is rare."""
        if len(self._binary) > 1 or not np.isnan(_two_values(self._rows)).all():
            return True
        for settings in self._settings:
            counts = np.array([np.count_nonzero(change, axis=0) for _, change in self._changes(settings, 0)])
            if len(counts):
                few = self._missing(counts.min(axis=0) / self._units.sizes.max()) > 0
                if (few & (MINORITY * counts.min(axis=0) <= counts.sum(axis=0)) & counts.any(axis=0)).any():
                    return True
        return False

    def _effects(self) -> list[_Effect]:
        """Each column's. Then that of the binary outcomes together, since an event such as "both firms enter" may
        need several to change."""
        effects = list(map(self._effect, self._settings))
        free = [
            name
            for each in effects
            if each.always_free
            for name in each.settings[0][1]
            if name in self._binary
        ]
        if 2 < 2 ** len(free) <= MOST_LEVELS:
            values = itertools.product((0, 1), repeat=len(free))
            effects.append(self._effect([(1.0, dict(zip(free, each))) for each in values]))
        return effects

    def _effect(self, settings: list[Setting]) -> _Effect:
        (n, k), names = self._rows.shape, settings[0][1]
        events, seen, moved = np.full(k, float(n)), np.full(k, np.inf), np.zeros((n, k), dtype=bool)
        squares, changed = np.zeros((2, k))
        # A sum in which each row and each setting has its own weight, at each theta.
        signatures, marks = np.zeros((len(self._calls), k)), 2 + np.cos(np.arange(n + len(settings)))
        for call, signature in enumerate(signatures):
            for number, (weight, change) in enumerate(self._changes(settings, call)):
                signature += marks[number : number + n] @ change**2
                if not call:
                    count, total = np.count_nonzero(change, axis=0), (change**2).sum(axis=0)
                    events, seen = np.minimum(events, count), np.minimum(seen, total)
                    moved |= change != 0
                    squares, changed = squares + weight * total, changed + weight * count
        free = np.isclose(signatures[0], signatures[-1], rtol=1e-6, atol=0)
        outcome = free & (squares > 0) & np.isfinite(squares)
        if outcome.any() and not any(np.ptp(self._columns[name].astype(float)) for name in names):
            outcome &= ~self._anywhere.constant  # such a moment may be meant to be constant
        clump = self._clump(names, moved)
        rare = outcome & (self._missing(events / clump) > 0) & (MINORITY * events <= moved.sum(axis=0))
        # A moment that is zero but for its events has a t value of at most the root of their number.
        if rare.any():
            rare &= (self._anywhere.nonzero & moved).sum(axis=0) > events
        size = np.sqrt(squares / changed)
        return _Effect(settings, outcome, bool(free.all()), rare, np.where(outcome, seen, 0.0), size, clump)

    def _added(self, effect: _Effect, seen: Array) -> Array:
        """What the missing events add to each moment's sum of squares. What any outcome is ``seen`` to give it counts
        towards its events."""
        missing = self._missing(np.maximum(seen, effect.seen) / effect.size**2 / effect.clump)
        return np.where(effect.rare & (missing > 1e-6), missing * (effect.clump * effect.size) ** 2, 0.0)

    def _changes(self, settings: list[Setting], call: int) -> Iterator[tuple[float, Array]]:
        """Each setting's weight, and its change in the moments. The function need not work on data that are made up:
        one that lists a column's values gets a second try, in which a row of each value is left alone."""
        try:
            rows = self._evaluate(self._calls[call], self._function.data).copy("K") if call else self._rows
        except (ValueError, ArithmeticError):  # at a theta that the constraints exclude
            return
        rounding = ROUNDING * np.abs(rows)
        for weight, values in settings:
            for spare in (False, True):
                with contextlib.suppress(Exception), ignoring_warnings():
                    columns = {
                        name: _set(self._columns[name], value, spare) for name, value in values.items()
                    }
                    change = self._evaluate(self._calls[call], _Altered(self._function.data, columns)) - rows
                    break
            else:
                continue
            change *= np.abs(change) > rounding
            yield weight, change

    def _evaluate(self, call: tuple[Any, ...], data: Any) -> Array:
        return self._function.stacked(self._function.outputs(*call, data=data))

    def _clump(self, names: Mapping[str, Any], moved: Mask) -> Array:
        """How many events come together: the columns' design effect, and at most the rows that a unit has to move."""
        units, effect = self._units, 1.0
        if units.kind == "row":
            return np.ones(moved.shape[1])
        for name in names:
            values = np.asarray(self._columns[name], dtype=float).reshape(units.rows, -1)
            if (centred := values - values.mean(axis=0)).any():
                centred /= np.abs(centred).max()
                independent = units.sizes.sum() / units.rows * (centred**2).sum()
                effect = max(effect, (units.collect(centred) ** 2).sum() / independent)
        counts = units.collect(moved.astype(float))
        return np.clip((counts**2).sum(axis=0) / np.maximum(counts.sum(axis=0), 1), 1, effect)

    def _correlation_root(self, settings: list[Setting], own: Mask) -> Array:
        """Moments of one event share its noise, so the two halves of an equality stay opposite."""
        products = sum(
            weight * (each[:, own].T @ each[:, own]) for weight, each in self._changes(settings, 0)
        )
        scale = np.sqrt(np.diagonal(products))
        values, vectors = np.linalg.eigh(products / scale / scale[:, None])
        return np.asarray((vectors * np.sqrt(np.where(values > 1e-9, values, 0.0))) @ vectors.T)

    def _quantiles(self) -> tuple[Mask, Array]:
        """The moments whose rows move with theta between one negative value and one positive value, and what they
        miss. Where such a moment holds with equality, the two values fix how many rows have the rarer one."""
        k = self._rows.shape[1]
        if not self._function.box.free or np.isnan(_two_values(self._rows)).all():
            return np.zeros(k, dtype=bool), np.zeros(k)
        seen = self._anywhere
        down, up = seen.values.max(axis=0)
        found = (
            ((seen.values == 0) | (seen.values == [down, up])).all(axis=(0, 1)) & (down * up > 0) & seen.moves
        )
        size = np.where(found, down + up, 1.0)
        return found, self._missing(seen.nonzero.sum(axis=0) * np.minimum(down, up) / size) * size**2

    def _blank(self, unsized: Mask, with_constant: bool, traced: bool) -> Mask:
        """The moments that can fail, and have one value wherever they are not zero. One that does not trace may be an
        indicator of theta, which is so only beyond the data, and then has one of two values."""
        if not (unsized & (_two_values(self._rows).min(axis=0) == 0)).any():
            return np.zeros_like(unsized)
        nonzero, constant, _, both = self._anywhere
        values = np.where(both.min(axis=1) == 0, both[:, 1] - both[:, 0], np.nan)
        equality = np.arange(len(unsized)) >= self._function.sizes.get("moment", 0)
        fails = np.where(equality, values != 0, values < 0).any(axis=0)
        blank = unsized & ~np.isnan(values).any(axis=0) & (nonzero.sum(axis=0) > 2)
        if with_constant:
            return np.asarray(blank)
        return np.asarray(blank & fails & ~constant & (traced | moves_freely(values)))

    @cached_property
    def _anywhere(self) -> _Anywhere:
        function, first = self._function, self._rows
        nonzero, constant, values = first != 0, np.ptp(first, axis=0) == 0, [_two_values(first)]
        moves = np.zeros(len(constant), dtype=bool)
        for point in function.box.landmarks() if function.box.free else ():
            with contextlib.suppress(ValueError, ArithmeticError), ignoring_warnings():
                rows = function.rows(point)
                nonzero, constant = nonzero | (rows != 0), constant & (np.ptp(rows, axis=0) == 0)
                moves |= (rows != first).any(axis=0)
                values.append(_two_values(rows))
        return _Anywhere(nonzero, constant, moves, np.array(values))


def moves_freely(values: Array) -> Mask:
    """Whether each column has more values than an indicator's two."""
    return np.asarray(np.count_nonzero(np.diff(np.sort(values, axis=0), axis=0), axis=0) >= 2)


def _two_values(rows: Array) -> Array:
    """(2, moments): the size of each one's negative value and of its positive one, or 0. NaN if it has more."""
    low, high = rows.min(axis=0, initial=0.0), rows.max(axis=0, initial=0.0)
    return np.where(((rows == 0) | (rows == low) | (rows == high)).all(axis=0), [-low, high], np.nan)


def _levels(column: Any) -> list[tuple[float, Any]]:
    """The values to set a column to, each with its share of the rows."""
    values = np.asarray(column, dtype=float)
    ends = [(1.0, values.min(axis=0)), (1.0, values.max(axis=0))]
    if values.ndim > 1 and len(np.unique(values[:MOST_LEVELS])) > MOST_LEVELS:
        return ends
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) > MOST_LEVELS:
        if (
            values.ndim > 1 or 2 * len(levels) > len(values) > 4 * counts.max()
        ):  # only a threshold makes events
            return ends
        chosen = np.unique(
            [levels[counts.argmax()], *np.quantile(levels, np.linspace(0, 1, 5), method="lower")]
        )
        nearest = np.searchsorted((chosen[1:] + chosen[:-1]) / 2, levels)
        return list(zip(np.bincount(nearest, counts) / values.size, chosen))
    codes = np.arange(2 if levels[-1] <= 1 else min(levels[-1] + 3, MOST_LEVELS))
    unseen = np.setdiff1d(codes, levels) if np.isin(levels, codes).all() else ()
    return [*zip(counts / values.size, levels), *((NEVER, each) for each in unseen)]


def _set(column: Any, value: Any, spare: bool) -> Any:
    """The column with one value in every row or, with ``spare``, in all but the first of each of its values."""
    found = np.empty(column.shape, column.dtype)
    found[:] = value
    if spare:
        first = np.unique(np.asarray(column), axis=0, return_index=True)[1]
        found[first] = column[first]
    return found.view(type(column))

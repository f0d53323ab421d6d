"""Tracing: run the user's function on symbols, and check the outcome against plain evaluation."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optmi.errors import ignoring_warnings
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.moments.basis import Basis
from optmi.moments.function import MomentFunction, plain_theta
from optmi.moments.symbols import Symbol, lift, rows
from optmi.moments.tape import Tape, Untraceable


@dataclass(frozen=True, eq=False)
class Trace:
    """Column j of the function is ``coefficients[j] @ basis.values(point)``.

    ``expressions.Terms`` writes the basis into a Pyomo model.
    """

    basis: Basis
    coefficients: tuple[sparse.csr_array, ...]  # each (n, basis.size)

    @cached_property
    def stacked(self) -> sparse.csr_array:
        """All the coefficients, column after column: (k n, basis.size)."""
        return sparse.vstack(self.coefficients, format="csr")

    def rows(self, point: Array) -> Array:
        """The (n, k) values at a point."""
        return (self.stacked @ self.basis.values(point)).reshape(len(self.coefficients), -1).T


def trace_moments(function: MomentFunction, origin: Array, probes: Iterable[Array]) -> Trace:
    """Trace a moment function. ``Untraceable`` says why not, in words that follow "because".

    Args:
        function: The user's function with its data.
        origin: The point that theta is measured from. Near the data's own location, it avoids cancellation.
        probes: Points at which the trace must equal plain evaluation.
    """
    found = _trace(lambda theta: function.columns(function.outputs(theta)), function.box, origin, function.n)
    for point in probes:
        _check(found, point, function.rows(point, finite=False))
    return found


def trace_scalars(
    function: Callable[[Mapping[str, Any]], Sequence[Any]], box: Box, origin: Array, probes: Iterable[Array]
) -> Trace:
    """Trace a function from theta to a list of numbers, such as targets or constraints. The trace has one row."""
    found = _trace(function, box, origin, 1)
    for point in probes:
        with (
            np.errstate(all="ignore"),
            contextlib.suppress(ValueError, ArithmeticError),
        ):  # outside its domain
            _check(found, point, np.array(function(plain_theta(box, point)), dtype=float).reshape(1, -1))
    return found


def _trace(function: Callable[[Mapping[str, Any]], Sequence[Any]], box: Box, origin: Array, n: int) -> Trace:
    tape = Tape(len(origin))
    symbols = [Symbol(tape, {0: float(at), term: 1.0}) for term, at in enumerate(origin, 1)]
    theta = box.theta(symbols)
    try:
        with np.errstate(all="ignore"), ignoring_warnings():
            matrices = [rows(lift(column), (n,)) for column in function(theta)]
    except Exception as error:  # the function ran on numbers, so the symbols are the cause
        cause = error.__cause__ if isinstance(error.__cause__, Untraceable) else error
        if isinstance(cause, Untraceable):
            raise cause from None
        raise Untraceable(f"it needs plain numbers ({type(error).__name__}: {str(error)[:160]})") from error
    basis, matrices = Basis.of(tape, origin, matrices)
    return Trace(basis, tuple(matrices))


def _check(found: Trace, point: Array, plain: Array) -> None:
    with np.errstate(all="ignore"):
        finite = np.isfinite(plain)
        size = np.abs(np.where(finite, plain, 0.0)).max(axis=0)
        inputs = (abs(found.stacked) @ np.abs(found.basis.values(point))).reshape(plain.shape[::-1]).T
        located = abs(found.stacked[:, 1 : 1 + len(point)]) @ np.abs(point)  # plain evaluation rounds too
        rounding = np.minimum(1e-13 * inputs, 1e-7 * size) + 1e-14 * located.reshape(plain.shape[::-1]).T
        agree = np.abs(found.rows(point) - plain) <= 1e-8 * size + rounding + 1e-15
    if not (agree | ~finite).all():
        raise Untraceable(
            "its traced form differs from plain evaluation, as when it draws random numbers or keeps state"
        )

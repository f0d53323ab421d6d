"""Tracing: run the user's function on symbols, and check the outcome against plain evaluation."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optmi.errors import ignoring_warnings
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.moments.agreement import CLOSE, EPSILON, Comparison, Evaluate
from optmi.moments.basis import Basis
from optmi.moments.function import MomentFunction, plain_scalars
from optmi.moments.symbolic import causes, numpy_rules
from optmi.moments.symbolic.diversion import diverted
from optmi.moments.symbolic.symbols import Symbol, lift, rows
from optmi.moments.tape import Tape, Untraceable

Symbolic = Callable[[Mapping[str, Any]], Sequence[Any]]  # from theta to a list of columns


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
    plain = functools.partial(function.rows, finite=False)
    return _checked(function.symbolic, plain, function.box, origin, probes, function.n)


def trace_scalars(function: Symbolic, box: Box, origin: Array, probes: Iterable[Array]) -> Trace:
    """Trace a function from theta to a list of numbers, such as targets or constraints. The trace has one row."""
    return _checked(
        function, lambda at: plain_scalars(function, box, at).reshape(1, -1), box, origin, probes, 1
    )


def _checked(
    function: Symbolic, plain: Evaluate, box: Box, origin: Array, probes: Iterable[Array], n: int
) -> Trace:
    """The trace that agrees with plain evaluation. If none does, the cause is that of the first attempt."""
    comparison = Comparison(plain, box, origin, list(probes))

    def attempt(context: Callable[[], Any]) -> Trace:
        found = _trace(function, box, origin, n, context, expand=True)
        error = comparison.error(found.rows)
        if error > CLOSE:  # multiplying out can cancel digits that the function itself keeps
            factored = _trace(function, box, origin, n, context, expand=False)
            if comparison.error(factored.rows) < error / 10:
                found = factored
        non_linear = np.arange(found.basis.size) > len(origin)
        slack = EPSILON * np.transpose([abs(matrix) @ non_linear for matrix in found.coefficients])
        comparison.check(found.rows, slack, probes=error > CLOSE)
        return found

    with np.errstate(all="ignore"):
        try:
            return attempt(diverted)
        except Untraceable:
            # Undiverted, np.array gives an array of objects. That is slow, but has every method of an array.
            with contextlib.suppress(Untraceable):
                return attempt(contextlib.nullcontext)
            raise


def _trace(
    function: Symbolic, box: Box, origin: Array, n: int, context: Callable[[], Any], expand: bool
) -> Trace:
    tape = Tape(len(origin), expand)
    theta = box.theta([Symbol(tape, {0: float(at), term: 1.0}) for term, at in enumerate(origin, 1)])
    try:
        with ignoring_warnings(), context():
            matrices = [rows(lift(column), (n,)) for column in function(theta)]
    except Exception as error:  # the function ran on numbers, so the symbols are the cause
        raise causes.explained(error, set(numpy_rules.UFUNCS)) from None
    basis, matrices = Basis.of(tape, origin, matrices)
    if not all(np.isfinite(matrix.data).all() for layer in basis.layers for matrix in layer.arguments):
        raise Untraceable(
            "it combines theta with a number that is infinite or NaN",
            "Use a large finite number for an infinite limit, or pass the limit itself to a distribution of "
            "scipy.stats, with theta in loc and scale.",
        )
    return Trace(basis, tuple(matrices))

"""Whether a trace is the function: compared on numbers, in a way that no unit, origin or range can fool."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.moments.tape import Untraceable

Evaluate = Callable[[Array], Array]  # from a point to the (n, k) values

CLOSE = 1e-8  # of a column's largest value
# Likewise: a sum that passes through 1e9, as one with time stamps does, rounds by a tenth of this.
HARMLESS = 1e-6
EPSILON = float(np.finfo(float).eps)
NOISE = 100.0  # a difference may be this many times the rounding that is seen next to the point
SHRINK = (1e-4, 1e-8, 1e-12)


class Comparison:
    """A function's plain values at the probes, and at points nearer to zero.

    In a very wide range, a probability is 0 or 1 at every probe, and an exponential is not finite. Points nearer to
    zero show what the probes then hide.
    """

    def __init__(self, plain: Evaluate, box: Box, origin: Array, probes: Sequence[Array]) -> None:
        self._plain, self._box, self._origin, self._probes = plain, box, origin, probes

    def error(self, traced: Evaluate) -> float:
        """The largest difference at the probes, as a share of its column's largest value."""
        return max((_share(traced(point), self._plain(point)).max() for point in self._probes), default=0.0)

    def check(self, traced: Evaluate, slack: Array, probes: bool) -> None:
        """Raise ``Untraceable`` if a difference is more than rounding.

        Args:
            traced: The trace.
            slack: The rounding of each value that shows at no point, as log(p) is exactly 0 wherever p rounds to 1.
            probes: False if the probes are known to agree.
        """
        for point in self._probes if probes else ():
            self._check(traced, point, self._plain(point), slack)
        for point in self._nearer_points():
            with contextlib.suppress(ValueError, ArithmeticError):  # outside the function's domain
                found, plain = traced(point), self._plain(point)
                self._check(traced, point, np.where(np.isfinite(found), plain, np.nan), slack)

    def _nearer_points(self) -> Iterator[Array]:
        anchor = self._box.clip(np.zeros(len(self._origin)))
        for probe in self._probes[-1:]:
            for shrink in SHRINK:
                if np.abs(probe - anchor).max(initial=0) * shrink > SHRINK[0]:
                    yield anchor + shrink * (probe - anchor)

    def _check(self, traced: Evaluate, point: Array, plain: Array, slack: Array) -> None:
        found = traced(point)
        apart = (_share(found, plain) > HARMLESS) & ~(np.abs(found - plain) <= NOISE * slack)
        if not apart.any():
            return
        if not np.isfinite(found[apart]).all():
            raise Untraceable(
                f"a step of its traced form overflows or has no value when theta is {dict(self._box.theta(point))}",
                "Narrow the parameters' ranges. The gamma functions trace only for positive arguments.",
            )
        if (apart & (np.abs(found - plain) > NOISE * self._rounding(traced, point))).any():
            raise Untraceable(
                "its traced form differs from plain evaluation",
                "Make its result depend on w and theta alone: not on theta's type, on earlier calls, or on an "
                "array that it changes in place under another name.",
            )

    def _rounding(self, traced: Evaluate, point: Array) -> Array:
        """For each column, the rounding in the difference near a point. Rounding is rough; a true error is smooth."""
        plain = self._plain(point).copy()
        if _share(self._plain(point), plain).max() > CLOSE:
            raise Untraceable(
                "its traced form differs from plain evaluation, as it draws random numbers or keeps state",
                "Draw any random numbers once, outside it.",
            )
        step = 1e-6 * np.abs(point) + 1e3 * EPSILON * np.abs(self._origin)
        step = np.where(point + 8 * step <= self._box.upper, step, -step)
        # Uneven, so that no grid of rounding lines up with them.
        places = np.sqrt([0.0, 2, 3, 5, 7, 11, 13, 17])
        near = [self._box.clip(point + place * step) for place in places]
        gaps = [traced(each) - self._plain(each) for each in near]
        rough = np.zeros(plain.shape[1])
        for at in range(1, len(places) - 1):
            share = (places[at] - places[at - 1]) / (places[at + 1] - places[at - 1])
            bend = np.abs(gaps[at] - (1 - share) * gaps[at - 1] - share * gaps[at + 1])
            rough = np.maximum(rough, np.where(np.isfinite(bend), bend, 0.0).max(axis=0))
        return rough


def _share(found: Array, plain: Array) -> Array:
    """Each difference over its column's largest value. Only the function's finite values count."""
    shares, sizes, undefined = np.abs(found - plain), np.abs(plain), ~np.isfinite(plain)
    shares[undefined] = sizes[undefined] = 0.0
    shares /= sizes.max(axis=0) + np.finfo(float).tiny / EPSILON
    shares[np.isnan(shares)] = np.inf
    return shares

"""The formulation "empirical-likelihood": the probabilities under which the moments hold at the estimate."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optmi.errors import SolverError
from optmi.formulations.empirical_likelihood import empirical_likelihood
from optmi.gmm.criterion import require_small
from optmi.gmm.geometry import normaliser, triangle
from optmi.gmm.moments import Moments
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_RETRIED
from optmi.resampling.draws import Resampler, generator
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special

NAME = "empirical-likelihood"
ITERATIONS = 300


class Likelihood:
    """The Brown-Newey probabilities of the rows, or of the clusters."""

    def __init__(self, moments: Moments, point: Array, choice: SolverChoice) -> None:
        values = moments.to_user @ moments.values(point[None]).dense()[0]
        scale = np.linalg.norm(values, axis=1, keepdims=True) / np.sqrt(values.shape[1])
        flat = scale[:, 0] <= 1e-13 * moments.magnitudes(point, values)  # rounding error restricts nothing
        self._params = {"g": np.where(flat[:, None], 0.0, values / np.where(scale > 0, scale, 1.0))}
        self._word = moments.units.kind
        build = functools.partial(_build, moments.units.count, moments.names)
        self._problem = Problem(NAME, build, choice, "newton", [Special("newton", dual_newton)])

    def solve(self, log: SolveLog) -> Solution:
        found = self._problem.solve(log, self._params, accept=("optimal", "infeasible"))
        if found.status == "infeasible":
            raise SolverError(
                "The Brown-Newey probabilities do not exist: the empirical-likelihood problem is infeasible, as no "
                f"weighting of the {self._word}s makes the moments hold at the estimate. The model is badly "
                "misspecified. Use method='mr', which allows for that.",
                self.formulation("The solve that failed.") if self._params["g"].size <= MAX_RETRIED else None,
            )
        return found

    def formulation(self, description: str) -> Formulation:
        return self._problem.formulation(self._params, description=description)


def _build(count: int, names: tuple[str, ...]) -> Any:
    require_small(NAME, count * len(names))
    return empirical_likelihood(count, names)


def dual_newton(params: Mapping[str, Any]) -> Solution:
    """Newton's method on the concave dual, max over t of sum log(1 + t' g_i), whose masses are 1 / (1 + t' g_i)."""
    g = np.asarray(params["g"], dtype=float).T
    g = g @ normaliser(triangle(g))[0]
    g, level = g[:, np.linalg.norm(g, axis=0) > 0.5], np.ones(len(g))  # a redundant moment restricts nothing
    for _ in range(ITERATIONS):
        scaled = g / level[:, None]
        change = scaled @ np.linalg.lstsq(scaled, np.ones(len(g)), rcond=1e-14)[0]
        decrement = float(np.linalg.norm(change))
        if decrement < 1e-10:
            mass = 1 / (level * (1 + change))
            if abs(mass.mean() - 1) > 1e-8:
                break
            return Solution("optimal", -float(np.log(mass).sum()), {"mass": mass})
        if (level >= 1).all() and level.max() > 1 + 1e-6:
            return Solution("infeasible", message="a plane separates zero from the moments' values")
        length = min(1.0, 0.9 / max(-change.min(), 1e-300))
        while decrement > 0.25 and np.log1p(length * change).sum() < 0.25 * length * decrement**2:
            length /= 2
        level = level * (1 + length * change)
        if level.max() > 1e13:
            return Solution("infeasible", message="zero lies on the edge of the moments' convex hull")
    return Solution("failed", message="Newton's method on the dual did not converge")


@dataclass(frozen=True, eq=False)
class TiltedResampler(Resampler):
    """Resamples that pick each unit with its own probability."""

    cumulative: Array | None = None

    @classmethod
    def of(cls, plain: Resampler, probabilities: Array) -> "TiltedResampler":
        fields = {each.name: getattr(plain, each.name) for each in dataclasses.fields(plain)}
        return cls(**fields, cumulative=np.cumsum(probabilities)[:-1])

    def indices(self, draws: range) -> NDArray[np.intp]:
        if self.given is not None or self.cumulative is None:
            return super().indices(draws)
        stream = generator(self.seed, "brown-newey")
        stream.bit_generator.advance(draws.start * self.size)  # type: ignore[attr-defined]
        # Sorted uniforms are found faster, and the order within a resample does not matter.
        return np.searchsorted(self.cumulative, np.sort(stream.random((len(draws), self.size))), side="right")

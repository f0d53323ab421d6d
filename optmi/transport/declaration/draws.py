"""The points that stand for the latent distribution, and the Monte Carlo latent samples of definition 3."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import to_floats
from optmi.inputs.limits import MAX_DRAWS
from optmi.inputs.parameters import evenly_spread
from optmi.resampling.draws import generator
from optmi.transport.declaration.latent import Law
from optmi.transport.declaration.observations import Observations

SEQUENCES = ("sobol", "halton", "golden", "random")
COVARIANCE_ROWS = 2_000  # simulated rows, which give a standard deviation to about 2%
COVARIANCE_SAMPLES = 20  # more only cost time
KEPT = 1 << 22  # random numbers, which is 32 MB


@dataclass(frozen=True, eq=False)
class Draws:
    """Everything random in a fit. None of it depends on theta or on the outcomes.

    Attributes:
        points: One latent for each row, or None where exact masses stand for the latent distribution.
        given: The user's latent samples, if any.
    """

    count: int
    seed: int
    n: int
    law: Law | None
    points: Array | None
    given: Array | None
    _kept: dict[tuple[str, int], Array] = field(default_factory=dict)

    @classmethod
    def parse(
        cls,
        sample: Observations,
        law: Law | None,
        masses: bool,
        draws: Any,
        seed: Any,
        points: Any,
        latents: Any,
    ) -> "Draws":
        seed, n = checks.integer("seed", seed, 0), sample.n
        count = checks.integer("draws", draws, 1, MAX_DRAWS)
        if law is None:
            if points is not None or latents is not None:
                raise InputError(
                    "points and latents need a model that declares latent and allowed. This one has only masses."
                )
            return cls(count, seed, n, None, None, None)
        if latents is not None:
            latents = _given("latents", latents, law, n, ("draws",))
            count = len(latents)
        if points is None and not masses:
            points = SEQUENCES[0]
        if isinstance(points, str):
            kind = checks.choice("points", points, SEQUENCES)
            points = law.from_normal(_sequence(kind, sample, law.dim, seed))
        elif points is not None:
            points = _given("points", points, law, n, ())
        return cls(count, seed, n, law, points, latents)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}

    def latents(self, draw: int) -> Array:
        return self.fresh("latents", draw) if self.given is None else self.given[draw]

    def fresh(self, purpose: str, draw: int) -> Array:
        law = self.law
        assert law is not None
        return self._drawn(
            purpose, draw, lambda stream: law.from_normal(stream.standard_normal((self.n, law.dim)))
        )

    def _drawn(self, purpose: str, draw: int, make: Callable[[np.random.Generator], Array]) -> Array:
        """Every theta reads the same numbers, so the first of them are kept."""
        found = self._kept.get((purpose, draw))
        if found is None:
            found = make(generator(self.seed, purpose, draw))
            if len(self._kept) * found.size < KEPT:
                self._kept[purpose, draw] = found
        return found

    @cached_property
    def for_covariance(self) -> list[Array]:
        """Samples for the simulated covariance of (2.7), independent of those behind the critical value."""
        count = min(max(COVARIANCE_ROWS // self.n, 2), COVARIANCE_SAMPLES)  # two give a variance
        return [self.covariance_sample(at) for at in range(count)]

    def covariance_sample(self, number: int) -> Array:
        return self.fresh("covariance", number)

    def counts(self, draws: Sequence[int], sizes: Array, masses: Array) -> Array:
        """For each draw and cell, how many of the cell's rows fall in each predicted set (section 3.2).

        The multinomial is drawn by inverting one binomial after another. Its cost does not grow with the rows,
        and the same uniforms serve every theta, so that the confidence set has no ragged edge.
        """
        from scipy.stats import binom

        uniforms = np.array(
            [self._drawn("sets", draw, lambda stream: stream.random(masses.shape)) for draw in draws]
        )
        later = np.cumsum(masses[:, ::-1], axis=1)[:, ::-1]
        shares = np.minimum(np.divide(masses, later, out=np.zeros_like(masses), where=later > 0), 1)
        counts, left = np.zeros(uniforms.shape), np.tile(sizes.astype(float), (len(draws), 1))
        for at in range(masses.shape[1]):
            share, uniform = np.broadcast_to(shares[:, at], left.shape), uniforms[:, :, at]
            taken = left * (uniform >= 1 - share)
            many = (left > 1) & (share > 1e-200) & (share < 1)
            if many.any():
                taken[many] = np.maximum(binom.ppf(uniform[many], left[many], share[many]), 0)
            counts[:, :, at] = taken
            left -= taken
        return counts


def _sequence(kind: str, sample: Observations, dim: int, seed: int) -> Array:
    """Normal points for each group, scrambled, and shuffled so that no order of the rows can line up with them."""
    from scipy.stats import qmc

    uniforms = np.empty((sample.n, dim))
    for at, group in enumerate(sample.groups):
        stream, size = generator(seed, "points", at), len(group.rows)
        if kind == "sobol":
            found = qmc.Sobol(dim, rng=stream).random_base2((size - 1).bit_length())[:size]
        elif kind == "halton":
            found = qmc.Halton(dim, rng=stream).random(size)
        elif kind == "golden":
            found = (evenly_spread(size, dim) + stream.random(dim)) % 1
        else:
            found = stream.random((size, dim))
        uniforms[group.rows] = stream.permutation(found)
    return ndtri(np.clip(uniforms, 1e-12, 1 - 1e-12))


def _given(name: str, given: Any, law: Law, n: int, lead: tuple[str, ...]) -> Array:
    wanted = str((*lead, n) if law.dim == 1 else (*lead, n, law.dim)).replace("'", "")
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must have shape {wanted}, but its rows differ in length.") from None
    values = to_floats(array, name)
    if law.dim == 1 and values.ndim == len(lead) + 1:
        values = values[..., None]
    if values.shape[len(lead) :] != (n, law.dim) or not values.size:
        raise InputError(
            f"{name} must have shape {wanted}, with one latent for each row used, not {array.shape}."
        )
    if not np.isfinite(values).all():
        at = np.argwhere(~np.isfinite(values))[0][: len(lead) + 1].tolist()
        raise InputError(f"{name}{at} is not a finite number. Replace it.")
    return values

"""A latent distribution from ``scipy.stats``, as a map from independent standard normals (section 3.1.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from optmi.errors import InputError
from optmi.inputs.checks import Array

FARTHEST = 37.0  # standard deviations; a normal tail beyond it is below 1e-299
ON_ATOM = 1e-7  # of the gap between atoms: a value this near to one is that atom, rounded


@dataclass(frozen=True, eq=False)
class Law:
    """Independent components, or a multivariate normal. Arrays of latents have shape (rows, dim).

    A component is a pair (mean, sd) if it is normal, and otherwise SciPy's object. ``root`` mixes the normals
    first, if they are correlated.
    """

    components: tuple[Any, ...]
    scalar: bool = False
    root: Array | None = None

    @property
    def dim(self) -> int:
        return len(self.components)

    @property
    def correlation(self) -> Array | None:
        """None for independent components."""
        return None if self.root is None else self.root @ self.root.T

    def mixed(self, z: Array) -> Array:
        """Independent standard normals, given the law's correlation."""
        return z if self.root is None else z @ self.root.T

    def standard(self) -> "Law":
        """Independent standard normals of the same shape."""
        return Law(((0.0, 1.0),) * self.dim, self.scalar)

    def from_normal(self, z: Array) -> Array:
        z = self.mixed(z)
        u = np.empty(z.shape)
        for at, each in enumerate(self.components):
            if isinstance(each, tuple):
                u[:, at] = each[0] + each[1] * z[:, at]
            else:
                below, above = (each.ppf, each.isf) if hasattr(each, "ppf") else (each.icdf, each.iccdf)
                tail = ndtr(-np.abs(z[:, at]))  # the smaller tail keeps its digits
                u[:, at] = np.where(z[:, at] < 0, below(tail), above(tail))
        return u

    def to_normal(self, u: Array, lowest: bool) -> Array:
        """The least or the greatest ``mixed`` normal that maps to ``u``. They differ where the law has an atom."""
        z = np.empty(u.shape)
        for at, each in enumerate(self.components):
            if isinstance(each, tuple):
                z[:, at] = (u[:, at] - each[0]) / each[1]
            else:
                value = _last_below(each, u[:, at], strictly=lowest)
                below, above = each.cdf(value), (each.sf if hasattr(each, "sf") else each.ccdf)(value)
                z[:, at] = np.where(below < 0.5, ndtri(below), -ndtri(above))
        return np.clip(z, -np.inf, FARTHEST) if lowest else np.clip(z, -FARTHEST, np.inf)

    def sd(self) -> Array:
        return np.array([_sd(each) for each in self.components], dtype=float)


def parse(given: Any, rows: int | None = None) -> Law:
    """Read one distribution or a list of independent ones. With ``rows``, each row may have its own."""
    if type(given).__name__ == "multivariate_normal_frozen":
        return _multivariate(np.atleast_1d(given.mean), np.atleast_2d(given.cov))
    several = isinstance(given, list | tuple) and len(given) > 0
    return Law(tuple(_component(each, rows) for each in (given if several else [given])), not several)


def is_distribution(given: Any) -> bool:
    """``scipy.stats.norm`` itself can be called, but is no function of x and theta."""
    return not callable(given) or hasattr(given, "rvs")


def _multivariate(mean: Array, cov: Array) -> Law:
    sd = np.sqrt(cov.diagonal())
    if not (sd > 0).all():
        raise InputError("A component of latent has no variance. Remove it.")
    correlation, root = cov / np.outer(sd, sd), None
    if np.count_nonzero(cov) > len(cov):
        try:
            root = np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            spread, axes = np.linalg.eigh(correlation)
            root = axes * np.sqrt(np.maximum(spread, 0))
    return Law(tuple(zip(mean.tolist(), sd.tolist())), root=root)


def _component(given: Any, rows: int | None) -> Any:
    if not (hasattr(given, "ppf") or hasattr(given, "icdf")) or isinstance(given, type):
        raise InputError(
            "latent must be a scipy.stats distribution such as norm(), a list of independent ones, a "
            f"multivariate_normal, or a function of (x, theta) that returns one of these, not {given!r:.80}."
        )
    try:
        with np.errstate(invalid="ignore"):
            middle = np.asarray(given.median(), dtype=float)
    except TypeError as error:
        raise InputError(f"latent needs its parameters, as in t(5): {error}") from None
    if middle.shape not in ((), (rows,)):
        raise InputError(
            f"A distribution in latent has parameters of shape {middle.shape}. Give numbers, or make latent a "
            "function of (x, theta) whose distribution has one parameter value for each row."
        )
    if not np.isfinite(middle).all():
        raise InputError(
            "A distribution in latent has invalid parameters, such as a scale that is not positive."
        )
    normal = getattr(getattr(given, "dist", given), "name", "") == "norm"
    return (middle, np.asarray(given.std(), dtype=float)) if normal else given


def _last_below(component: Any, u: Array, strictly: bool) -> Array:
    """Where the distribution function is P(U < u), or P(U <= u) if not ``strictly``.

    For a discrete law that is an atom. Between atoms some of SciPy's functions interpolate, and subtracting ``loc``
    rounds away the step from an atom to the float below it.
    """
    listed = getattr(getattr(component, "dist", component), "xk", None)
    if listed is not None:
        nudge = ON_ATOM * np.diff(listed).min(initial=np.ptp(listed) or 1.0)
        return u - nudge if strictly else u + nudge
    if not hasattr(component, "pmf") or not _on_lattice(component):
        return np.nextafter(u, -np.inf) if strictly else u
    offset = component.median() % 1
    whole = np.ceil(u - offset - ON_ATOM) - 1 if strictly else np.floor(u - offset + ON_ATOM)
    return whole + np.where(offset == 0, 0.0, offset + ON_ATOM)


def _on_lattice(component: Any) -> bool:
    """SciPy's classic laws have ``pmf`` only if they are discrete. Its newer ones all have it."""
    return hasattr(component, "ppf") or bool(np.any(component.pmf(component.median()) > 0))


def _sd(component: Any) -> Any:
    if isinstance(component, tuple):
        return component[1]
    return component.std() if hasattr(component, "std") else component.standard_deviation()

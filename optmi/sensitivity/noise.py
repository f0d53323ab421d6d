"""What it costs that the moments' variance is estimated: a longer interval, and another law for J.

Weights that are fitted to such a variance make the estimate noisier, and its standard error smaller. For normal
moments and efficient GMM, the t statistic is then about a multiple of Student's.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from optmi.errors import InputError
from optmi.inputs import checks, clusters


def fitting(freedom: float, q: int) -> float:
    """Efficient GMM's standard deviation over its standard error, for a variance with these degrees of freedom."""
    if freedom <= q + 1:
        return math.inf
    return math.sqrt((1 + q / (freedom - q)) * (1 + q / (freedom - q - 1)))


@dataclass(frozen=True)
class Adjustment:
    """What a GMM fit finds in its own data, where a count of the clusters would miss their leverage.

    Attributes:
        ratio: Efficient GMM's adjusted standard error, net of misspecification, over the one that the variance gives.
        freedom: Its degrees of freedom.
        j_ratio: The variance that the fit's J test weighs by, over the one that is given.
        j_scale: That test's statistic is this times a chi-square over another, independent one.
        j_freedom: The latter's degrees of freedom.
    """

    ratio: float
    freedom: float
    j_ratio: float
    j_scale: float
    j_freedom: float

    @classmethod
    def read(cls, given: Any) -> "Adjustment":
        names = [each.name for each in fields(cls)]
        if not isinstance(given, Mapping) or set(given) != set(names):
            raise InputError(
                f"adjustment must be a mapping with the keys {checks.listing(names)}, as in .inputs."
            )
        return cls(*(checks.non_negative(f"adjustment[{name!r}]", given[name]) for name in names))


@dataclass(frozen=True)
class Noise:
    """G clusters, which is infinite for a known variance, and q overidentifying moments."""

    G: float
    q: int
    adjustment: Adjustment | None = None
    cautions: tuple[str, ...] = ()

    @property
    def ratio(self) -> float:
        """A reported standard error over the one that the variance gives."""
        return self.adjustment.ratio if self.adjustment else 1.0

    def stretch(self, tail: float) -> float:
        """The factor on the latter, for an end that may miss with this probability."""
        G, q, found = self.G, self.q, []
        if self.adjustment:
            found.append(self.ratio * clusters.stretch(self.adjustment.freedom, tail))
        if math.isfinite(G) and (q or not found):
            if q + 2 >= G:
                raise InputError(
                    f"The moments' variance is worth {G:.4g} independent units: too few clusters for {q} "
                    f"overidentifying moments. An interval needs more than {q + 2}. Use fewer moments."
                )
            found.append(math.sqrt(G / (G - 1)) * fitting(G - 1, q) * clusters.stretch(G - 1 - q, tail))
        return max(found, default=1.0)

    def j_law(self) -> tuple[float, float, float]:
        """J's ratio, scale and degrees of freedom, as in ``Adjustment``. The last is infinite for a known variance."""
        own = self.adjustment
        law = (own.j_ratio, own.j_scale, own.j_freedom) if own else (1.0, self.G, self.G - self.q)
        if min(law) <= 0:
            raise InputError(
                f"There are too few clusters for a J test of {self.q} overidentifying moments. Use fewer moments."
            )
        return law

    def notes(self, tail: float) -> tuple[str, ...]:
        """What an interval says of it."""
        if math.isinf(self.G) and not self.adjustment:
            return self.cautions
        wider = self.stretch(tail) / self.ratio
        return (
            *self.cautions,
            f"The variance is estimated, so the interval takes {wider:.3f} times the standard error.",
        )

"""How much longer an interval must be when the moments' variance is estimated from few clusters.

Weights that are fitted to such a variance make the estimate noisier, and its standard error smaller. For normal
moments and efficient GMM, the t statistic is then about a multiple of Student's.
"""

import math
from dataclasses import dataclass

from optmi.errors import InputError
from optmi.inputs import clusters


@dataclass(frozen=True)
class Noise:
    """G clusters, which is infinite for a known variance, and q overidentifying moments."""

    G: float
    q: int

    def stretch(self, tail: float) -> float:
        """The factor on the standard error, for an end that may miss with this probability."""
        G, q = self.G, self.q
        if math.isinf(G):
            return 1.0
        if q + 2 >= G:
            raise InputError(
                f"There are too few clusters: {G:g} for {q} overidentifying moments. An interval whose weights are "
                f"fitted to their variance needs more than {q + 2}. Use fewer moments."
            )
        return clusters.stretch(G - 1 - q, tail) * math.sqrt(G * (G - 2) / ((G - 1 - q) * (G - 2 - q)))

    def notes(self, tail: float) -> tuple[str, ...]:
        """What a result says of it."""
        if math.isinf(self.G):
            return ()
        return (
            f"The interval takes {self.stretch(tail):.3f} times the standard error, as the variance is estimated.",
        )

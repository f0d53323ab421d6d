"""A checked model, and the options that choose its estimator."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from optmi.gmm.estimation.steps import Steps
from optmi.gmm.sample import traced
from optmi.gmm.sample.base import Moments
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.moments.function import MomentFunction
from optmi.resampling.units import Units
from optmi.solvers.choice import SolverChoice


@dataclass(frozen=True, eq=False)
class Specification:
    """What every fit of one model shares.

    Attributes:
        source: A formula's moments, or the user's function, which is traced when it is first needed.
        left_out: The rows that were left out, by the reason.
        start: The free parameters' start values.
    """

    source: Moments | MomentFunction
    units: Units
    left_out: Named[int]
    start: Array
    formula: str | None = None

    @cached_property
    def moments(self) -> Moments:
        if isinstance(self.source, Moments):
            return self.source
        return traced.from_function(self.source, self.units, self.start)

    @property
    def in_clusters(self) -> str:
        """The words that follow the number of rows."""
        return "" if self.units.codes is None else f" in {self.units.count:,} clusters"


class Options(NamedTuple):
    """The arguments of ``GMM.fit``, checked. ``first_root`` is the root of the first step's weight, if one is given."""

    steps: Steps
    first_root: Array | None
    cov_type: str
    starts: int
    solver: SolverChoice

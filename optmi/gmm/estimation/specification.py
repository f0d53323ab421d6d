"""A checked model, and the options that choose its estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from optmi.errors import InputError
from optmi.gmm.dependence.independent import Independent
from optmi.gmm.dependence.serial import Serial
from optmi.gmm.dependence.two_way import TwoWay
from optmi.gmm.estimation.steps import Steps
from optmi.gmm.formula.effects import Effects
from optmi.gmm.sample import traced
from optmi.gmm.sample.base import Moments
from optmi.inputs.checks import Array, listing
from optmi.inputs.data import Rows
from optmi.inputs.functions import Functions
from optmi.inputs.named import Named
from optmi.inputs.timeline import Clock
from optmi.moments.function import MomentFunction
from optmi.resampling.units import Units
from optmi.solvers.choice import SolverChoice

# Rows for each absorbed effect that crosses the clusters. A variance errs by up to one part in so many.
FEW_ROWS = 10


@dataclass(frozen=True, eq=False)
class Specification:
    """What every fit of one model shares.

    Attributes:
        source: A formula's moments, or the user's function, which is traced when it is first needed.
        left_out: The rows that were left out, by the reason.
        start: The free parameters' start values.
        dependence: That which the clusters make.
        clock: The rows' order in time. None with clusters, which take no kernel.
        functions: The user's function as it was declared. A formula has none.
    """

    source: Moments | MomentFunction
    units: Units
    left_out: Named[int]
    start: Array
    dependence: Independent
    clock: Clock | None
    formula: str | None = None
    effects: Effects | None = None
    functions: Functions = field(default_factory=Functions)

    @cached_property
    def moments(self) -> Moments:
        if isinstance(self.source, Moments):
            return self.source
        return traced.from_function(self.source, self.units, self.start)

    @property
    def in_clusters(self) -> str:
        """The words that follow the number of rows."""
        if isinstance(self.dependence, TwoWay):
            first, second = (
                f"{count:,} clusters of {name}" for name, count in self.dependence.counts.items()
            )
            return f" in {first} and {second}"
        return "" if self.units.codes is None else f" in {self.units.count:,} clusters"

    def dependence_with(self, kernel: Any, bandwidth: Any) -> Independent:
        """The dependence under a fit's ``kernel`` and ``bandwidth``."""
        if kernel is None and bandwidth is not None:
            raise InputError(
                "bandwidth needs a kernel. Pass kernel='bartlett' for Newey and West's variance."
            )
        if kernel is None:
            return self.dependence
        if self.clock is None:
            raise InputError(
                "kernel= cannot be joined with cluster=: clusters already allow for any correlation within them, and "
                "are independent of each other. Use one of the two. For a panel's kernel, pass unit= and time=."
            )
        return Serial.parse(self.clock.chronology, kernel, bandwidth)


def clustering(clusters: Mapping[str, Rows]) -> Independent:
    """The dependence that the user's ``cluster`` makes between the units. One dimension is in the units themselves."""
    if len(clusters) > 2:
        raise InputError(
            f"cluster takes one or two dimensions, not {len(clusters)}: {listing(clusters)}. Leave out one whose "
            "clusters lie within another's."
        )
    return TwoWay(clusters) if len(clusters) == 2 else Independent()


class Options(NamedTuple):
    """The arguments of ``GMM.fit``, checked. ``first_root`` is the root of the first step's weight, if one is given."""

    steps: Steps
    first_root: Array | None
    cov_type: str
    starts: int
    solver: SolverChoice
    dependence: Independent
    center: bool

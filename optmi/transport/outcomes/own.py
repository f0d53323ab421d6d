"""Cost matrices from a user's own discrepancy."""

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import CHUNK_CELLS, chunks
from optmi.transport.declaration.rules import Rules


def own_costs(rules: Rules, latents: Array, sources: Rows, y: Array, sinks: Rows) -> Array:
    """From the rows ``sources`` with their ``latents``, to the rows ``sinks`` with the outcomes ``y``.

    The function sees one row for each pair, so that it is written like any other.
    """
    sample, cost = rules.sample, np.empty((len(sources), len(sinks)))
    for part in chunks(len(sources), max(CHUNK_CELLS // len(sinks), 1)):
        left, right = np.repeat(sources[part], len(sinks)), np.tile(sinks, len(part))
        outcomes = sample.outcomes_as(np.tile(y, (len(part), 1)))
        found = rules.discrepancy(
            latents[left], sample.covariates_at(left), outcomes, sample.covariates_at(right), right
        )
        cost[part] = found.reshape(len(part), -1)
    return cost

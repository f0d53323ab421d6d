"""Choose the cheapest exact representation of a traced model."""

from optmi.errors import warn
from optmi.inequalities.sample import rowwise, separable
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.weights import Weights
from optmi.inputs.limits import MAX_COVARIANCE_CELLS, MAX_ROWWISE_ENTRIES
from optmi.moments.function import MomentFunction
from optmi.moments.tape import distinct_rows
from optmi.moments.trace import Trace


def represent(function: MomentFunction, trace: Trace, of_units: Weights) -> Sample:
    """A separable sample if the moments allow it, then a row-wise one, and past that size a numerical one."""
    matrices = [of_units.units.average(matrix) for matrix in trace.coefficients]
    first, groups = distinct_rows(matrices)
    weights, matrices = of_units.grouped(groups), [matrix[first] for matrix in matrices]
    factors = []
    for matrix, unseen in zip(matrices, weights.unseen.T):
        found = separable.factorise(matrix, weights.sample, unseen)
        if found is None or found[1].size * len(matrices) > MAX_COVARIANCE_CELLS:
            break
        factors.append(found)
    else:
        return separable.Separable(function, weights, trace.basis, factors)
    entries = sum(matrix.nnz for matrix in matrices)
    if entries <= MAX_ROWWISE_ENTRIES:
        return rowwise.Rowwise(function, weights, trace.basis, matrices, first)
    reason = f"its distinct rows need {entries:,} coefficients, past the limit of {MAX_ROWWISE_ENTRIES:,}"
    warn(f"The moment function is solved numerically, because {reason}.")
    return Sample(function, of_units, reason, trace.basis.smooth)

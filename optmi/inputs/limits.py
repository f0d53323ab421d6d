"""Every limit on the size of a job, with its reason. ``docs/input.md`` says what happens past each one."""

import contextlib
from collections.abc import Iterator

from optmi.errors import InputError

# All families
MAX_DRAWS = 1_000_000  # each keeps a few numbers, and more draws no longer move a quantile
MAX_CELLS = 200_000_000  # numbers in one array, which is 1.6 GB
MAX_TERMS = 2_000_000  # distinct expressions in theta: tracing more takes minutes
MAX_TRIALS = 200  # of a binomial tail, which is traced as a sum with a term for each
MAX_DENSE_VARIABLES = 1_000  # for "sqp" and "slsqp", whose matrices are dense

# Moment inequalities
MIN_ROWS = 5  # with fewer, many resamples have no variance
MIN_CLUSTERS = 10  # the theory is for many clusters
MIN_BLOCKS = 5  # with fewer, the resamples repeat each other
MAX_PARAMETERS = 100  # each has two ends to search, and every search grows with their number
MAX_LINEAR_PARAMETERS = 500  # for gcc, which has no search. Its programs are dense
MAX_TRACED_MOMENTS = 1_000  # more are for the tests of many moments, which are faster on arrays
MAX_ROBUST_MOMENTS = 500  # for the index and SPUR, where each moment is a branch in every draw
MAX_CORRELATED = 500  # moments, for a test that forms their correlation matrix in every draw
MAX_MMSC = 14  # inequalities, since that selection tries every subset
MAX_SIMULATED_INEQUALITIES = 10  # the limit experiment has a null for every subset
MAX_SIMULATED_CELLS = 1 << 26  # its nulls times its draws, which is 0.5 GB
MAX_SEPARABLE_TERMS = 128  # terms g(W) f(theta) in a moment, whose rank needs a decomposition
MAX_SEPARABLE_RANK = 32  # independent ones: a variance is a quadratic form in them
MAX_COVARIANCE_CELLS = 1 << 25  # of those forms over all moments and resamples, which is 0.25 GB
MAX_ROWWISE_ENTRIES = 30_000  # coefficients over all distinct rows: past this, the numerical route is faster
MAX_CUBE_MOMENTS = 20_000  # cubes times conditional moments: each has a number in every draw, at every theta
MAX_CUBE_MEMBERS = 10_000_000  # rows, counted once for each cube that holds them: every draw passes over them
MAX_ENTRY_CELLS = 64  # of the covariates in an entry game, each with its own moments

# GMM
MAX_SLOPES = 100_000_000  # rows times moments times parameters, the size of a moment function's Jacobian
MAX_STARTS = 10_000  # each is a full search
MAX_FORMULA_COLUMNS = 1_000  # more mostly come from dummies for a continuous column
MAX_KEPT_VARIANCES = 50_000_000  # draws times the square of the number of parameters, which is 0.4 GB
MAX_WRITTEN = 2_000_000  # coefficients of a Pyomo model: building more takes minutes
MAX_RETRIED = 200_000  # the same, for a model that is built only because a search failed

# Sensitivity
MAX_SENSITIVITY_MOMENTS = 5_000  # their variance is dense, and is factorised
MAX_DIRECTIONS = 2_000  # a path has about one knot for each
MAX_EXACT_DIRECTIONS = 30  # under the maximum norm, the exact J test tries every pattern of signs

# Linear inequalities
MAX_LINEAR_ROWS = 2_000  # their variance is dense, and is factorised
MAX_VERTICES = 5_000  # listing more is slower than solving a linear program wherever one is needed
MAX_PERIODS = 200  # of an event study: each earlier one adds two polyhedra, and each later one two rows

# Incomplete models
MAX_GROUP_ROWS = 10_000  # distinct rows in a group, whose cost matrix is square
MAX_ARCS = 1_000_000  # of a Pyomo model: building more takes minutes
MAX_SUPPORT = 256  # outcomes, each with a cost matrix of its own
MAX_EXACT_ROWS = 100  # for critical="exact", which solves an integer program in every draw
MAX_CORRELATED_LATENTS = 8  # for OTW, which tries every face of a box
MAX_FIRMS = 8  # their outcomes fill MAX_SUPPORT


@contextlib.contextmanager
def within_memory(rows: int, remedy: str) -> Iterator[None]:
    """For the first call of a user's function, whose size no limit can know beforehand."""
    try:
        yield
    except MemoryError as error:
        error.__traceback__ = None  # its frames hold the memory
        raise InputError(
            f"The model's function ran out of memory on {rows:,} rows. {remedy}, or a machine with more memory."
        ) from None

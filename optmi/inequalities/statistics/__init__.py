"""The test statistics: one class in one file each, listed in ``registry``. Start with ``base``.

QLR is itself an optimization. ``program`` solves it, by ``pivoting`` unless the user names a solver, and
``screening`` bounds it where a bound will do. ``correlations`` says when its matrix is singular.
"""

"""A file for each built-in solver, with ``check(options)`` and ``Compiled(model, options)``.

Start at ``ipopt`` or ``highs``. ``dense`` is what ``sqp`` and ``slsqp`` share, and ``external`` drives Pyomo's solvers.
"""

"""The user's function and data, turned into arrays and Pyomo expressions.

Tracing writes every moment of every row as a linear combination of *terms*: functions of theta alone. Which
terms appear, and whether their coefficients vary with the row, is the model's structure.

Start at ``trace``. It runs a ``function`` on the symbols of ``symbolic/``, which record ``operations`` on a ``tape``,
and ``agreement`` checks the outcome. ``basis`` evaluates the terms on arrays, and ``expressions`` writes them in Pyomo.
"""

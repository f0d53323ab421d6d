"""The geometry that every test shares.

A combination of rows that is free of the nuisance is a ray of a cone, which ``rays`` lists. ``vertices`` scales them,
or finds them by linear programs where they are too many. As the value moves, each draws one of the ``lines``.
``pieces`` finds the values that a test accepts, by halving until bounds settle each cell.
"""

"""From a formula and a data frame to data matrices.

Start at ``design``, which parses the formula and codes its terms. ``factors`` evaluates each factor on the rows that
are kept, and ``expressions`` finds the columns and lags in a factor's Python. ``effects`` takes out the fixed
effects that are absorbed.
"""

"""What stands in for theta while a function is traced, and what NumPy and SciPy do to it.

Start at ``symbols``, which has the arithmetic. ``numpy_rules``, ``special_rules`` and ``distributions`` have a rule
for each library function, and ``diversion`` reaches those that offer no hook. ``identities`` picks the stable form of
an operation, and ``causes`` explains a function that does not trace.
"""

"""From a point of the frontier to an interval.

Start at ``estimators``, the paper's algorithm. ``interval`` is one result, and ``tables`` hold many.
"""

"""The A* problems: in each draw, an infimum over theta. SPUR1 and the index's confidence bounds rest on them.

``branches`` has the definitions. ``infimum`` searches them, from a ``pool`` of points that ``fill`` spreads through
the set, or with one parameter from a ``line``, and then one ``draw`` at a time, down to its ``floors``.
``lower_bound`` is the simpler problem behind the index's lower bound.
"""

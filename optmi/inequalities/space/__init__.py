"""What every search over theta stands on: the moments in fitted coordinates, and solves from a point.

Start with ``space``. ``scalars`` has constraints and targets, and ``descent`` renews a formulation until it settles.
"""

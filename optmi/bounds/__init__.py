"""Bounds on one number that the user can compute from the data, such as Manski's and Lee's.

``model`` has the public classes, which resample the user's function. ``stoye`` has the interval for one pair of bounds.
"""

"""A model as a file for other solvers.

Start at ``export``, which writes it. ``written`` makes and records the changes that a format or its readers force.
"""

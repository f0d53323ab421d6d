"""The critical value of calibrated projection, which ``methods.calibrated`` compares with the largest violation.

Start with ``linearised``, the moments as straight lines around one theta. ``program`` solves a linear program on
those lines for each draw, by default with ``solvers.simplex``.
"""

"""One number out of many parameters that enter linearly: the test of Cox, Shi and Shimizu (2025). It needs no search.

``form`` reads the linear form and the variance off the user's functions, ``program`` solves the quadratic program, and
``test`` has the test and its intervals.
"""

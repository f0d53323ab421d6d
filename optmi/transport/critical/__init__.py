"""The Monte Carlo test at one theta.

Start at ``decision``, which compares the statistic with the draws. ``bounds`` brackets one draw's worst case.
"""

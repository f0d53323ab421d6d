"""The minimum of one GMM criterion, under a weight that is given.

Start at ``multistart``, which compares local searches of an ``objective`` from several ``starts``. ``criterion`` sends
each to the user's solver, or to ``newton`` with its ``quadratic`` subproblem. ``fallbacks`` take over if that fails.
``lockstep`` takes Newton's steps in many resamples at once.
"""

"""Each unit's moments and their derivatives, in the sample and in its resamples.

Start at ``base``, which says what the estimator needs. ``linear`` gives that for a formula, ``traced`` for a function
that traces, and ``numerical`` for one that does not. ``absorbed`` is ``linear`` with fixed effects taken out.
``batched`` differentiates a trace in many draws at once. ``smoothness`` finds jumps and kinks.
"""

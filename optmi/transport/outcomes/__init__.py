"""From a model at one theta to cost matrices.

Start at ``continuous``, ``finite`` or ``predicted``, by the kind of outcome. ``metrics`` has the discrepancies, and
``explaining`` finds the latents that explain an outcome.
"""

"""From a model at one theta to cost matrices.

Start at ``continuous`` or ``finite``, by the kind of outcome. ``metrics`` has the paper's discrepancies and ``own``
a user's. ``explaining`` finds the latents that explain an outcome.
"""

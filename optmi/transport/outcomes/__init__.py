"""From a model at one theta to cost matrices.

Start at ``continuous`` or ``finite``, by the kind of outcome. ``metrics`` has the discrepancies, and ``explaining``
finds the latents that explain an outcome.
"""

"""Outer bounds for a confidence set: what the test is shown to accept nothing beyond.

Start with ``prover``, which chooses a way. ``selections`` is exact for affine moments. For any other traced ones,
``cells`` rejects whole cells of theta, from the bounds in ``enclosed`` and ``resampled``.
"""

"""The estimator and its variance: Lee (2013), section 4.

Start at ``steps``, which alternates between ``weights`` and minima. ``variance`` has the three variances.
``estimate`` is the outcome in the sample itself, for the model that ``specification`` holds. ``first_stage`` says
whether a formula's instruments are weak.
"""

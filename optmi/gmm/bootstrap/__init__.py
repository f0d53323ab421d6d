"""The percentile-t bootstrap: Lee (2013), section 5, and the two recentred ones that it is compared with.

Start at ``draws``, which estimates again in each resample. ``percentile`` turns the draws into critical values, and
``likelihood`` has Brown and Newey's probabilities. ``result`` is what a user sees, and ``report`` has its notes.
``blocks`` resamples a time series, and refuses the kinds of dependence that have no bootstrap.
"""

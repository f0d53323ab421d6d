"""The default variance and its laws, which keep their level in samples of real size.

Start at ``variance``. It takes the ``jackknife`` over one or several ``partitions`` of the sample, and its scale and
degrees of freedom from ``leverage``, or with a kernel from ``fixed_b``. ``scores`` has the F law of the J statistic
and of Anderson and Rubin's, and ``anderson_rubin`` inverts the latter.
"""

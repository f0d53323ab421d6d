"""The rules for input, shared by every family.

Start at ``data``, which reads the user's columns with the help of ``snapshot`` and ``discrete``, and ``parameters``,
which reads theta's ranges and the targets. ``checks`` is for single options, ``limits`` has every size limit,
``timeline`` orders a panel's rows, ``kernels`` weighs their lags, and ``named`` is the mapping that a user's function
sees. For a model that takes estimates in place of data, ``labels`` aligns vectors and matrices by name, ``matrices``
checks a variance, and ``clusters`` allows for its noise. ``functions`` fixes a model's functions when it is declared:
``packing`` copies and sends them, and ``fingerprint`` hashes them for a checkpoint. ``files`` writes a user's file.
"""

"""The bias-variance frontier: the estimators with the least variance for their worst-case bias.

Start at ``frontier``, which searches along it. ``ball`` and ``convex`` find its points for each kind of set, and
``exact`` has the algorithms that give a norm ball's whole path. ``solutions`` offers them as named solvers.
"""

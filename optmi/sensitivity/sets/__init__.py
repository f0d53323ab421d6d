"""The sets in which the misspecification may lie, as the user declares them.

Start at ``shapes``. ``constraints`` reads those of a ``ConvexSet``, and ``linear`` builds B for a linear model.
"""

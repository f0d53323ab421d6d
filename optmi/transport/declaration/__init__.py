"""What the user declared, checked.

Start at ``rules``, which calls the user's functions at one theta. ``observations`` holds the rows, ``latent`` the
latent distribution and ``draws`` the points and samples from it. ``prediction`` holds what ``predict`` returns.
``validity`` refuses what has no valid test.
"""

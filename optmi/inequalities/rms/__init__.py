"""Andrews and Jia's (2008) rules of moment ``selection``, and their ``tuning`` from a ``table`` or by simulation.

``limit`` is the experiment that is simulated, and ``asymptotic`` offers it to the user.
"""

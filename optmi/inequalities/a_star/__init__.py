"""A*: each bootstrap draw's infimum over the thetas that fit nearly best, in (4.25), (5.14) and (5.15).

``definitions`` has the three as the paper states them. A ``survey`` scores points for all the draws at once, and
``infimum`` goes on from there in those draws that a question turns on.
"""

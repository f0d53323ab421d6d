"""Inequalities that are linear in the parameters: Andrews, Roth and Pakes (2023), and Cox and Shi (2023).

Start at ``model``, the public class. ``system`` takes the units out of its inputs, ``polyhedron`` holds the programs
and draws of one system, and ``answers`` turns the tests of one or several into results. The folders are:

- ``geometry``: the vertices of the dual, and the lines that they draw as the value moves. It knows no test.
- ``methods``: the five tests, each with its decision at one value and the set that it accepts.
- ``events``: Rambachan and Roth's (2023) event studies, which are unions of such systems.
"""

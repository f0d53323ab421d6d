"""The user's function and data, turned into arrays and Pyomo expressions.

Tracing writes every moment of every row as a linear combination of *terms*: functions of theta alone. Which
terms appear, and whether their coefficients vary with the row, is the model's structure.
"""

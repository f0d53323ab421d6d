"""Moments that hold given some covariates: Andrews and Shi (2013).

``cubes`` cuts up the covariates' space, and ``sample`` takes each moment within each cube. The ``tests`` add up their
violations, and ``fit`` refuses every question that has no theory here. The search for an interval is the usual one.
"""

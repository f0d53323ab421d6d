"""Installs the top-level ``formulations`` folder as ``optmi.formulations``. The rest is in pyproject.toml.

It does not rely on the link at ``optmi/formulations``, which a clone on Windows lacks.
"""

from setuptools import find_packages, setup

setup(
    packages=sorted(
        {*find_packages(include=["optmi", "optmi.*"]), "optmi.formulations", "optmi.formulations.aids"}
    ),
    package_dir={"optmi": "optmi", "optmi.formulations": "formulations"},
)

import os
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import optmi

matplotlib.use("Agg")
SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The path of a reference data file, which is not part of the project."""

    def path(name):
        if not (SHARED / name).exists():
            pytest.skip(f"../shared/data/{name} is absent")
        return SHARED / name

    return path


@pytest.fixture(scope="session")
def need():
    """Skip a test whose solver is not installed. In CI that is a failure."""

    def check(solver):
        try:
            optmi.Solver(solver)
        except optmi.SolverError as error:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
        return solver

    return check


@pytest.fixture(scope="session")
def installed():
    """Skip a test whose executable is not on PATH. In CI that is a failure."""

    def check(program):
        if not shutil.which(program):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")

    return check


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")

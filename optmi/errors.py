"""The errors and the warning that optmi raises."""

from typing import Any


class OptmiError(Exception):
    """The root of every error that optmi raises."""


class InputError(OptmiError, ValueError):
    """The data, the model or an option cannot be used. The message names the cause and the remedy."""


class SolverError(OptmiError):
    """A solver is missing, cannot take a problem, or failed on it.

    Attributes:
        formulation: The problem that failed, ready to ``write`` or ``solve``. None if no solve began.
    """

    def __init__(self, message: str, formulation: Any = None) -> None:
        super().__init__(message)
        self.formulation = formulation


class OptmiWarning(UserWarning):
    """A notice about how a result is computed."""

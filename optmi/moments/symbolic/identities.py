"""An operation on linear forms: the term that it makes, or a simpler or more stable form with the same value."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from optmi.inputs.limits import MAX_TERMS
from optmi.moments.operations import OPERATIONS
from optmi.moments.tape import Form, Tape, forms_of, matrix_of

ZERO: Form = ()
ONE: Form = ((0, 1.0),)
BLOCK = 300  # rows, from which arrays are faster than a loop


def applied_to_rows(tape: Tape, operation: str, arguments: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """``applied`` to each of some distinct rows. Where they are many, those that no identity fits make one block."""
    count = arguments[0].shape[0]
    plain = _plain(tape, operation, arguments) if count >= BLOCK else np.zeros(count, dtype=bool)
    each = zip(*(forms_of(matrix[~plain] if plain.any() else matrix) for matrix in arguments))
    found = matrix_of([applied(tape, operation, forms) for forms in each])
    if not plain.any():
        return found
    terms = tape.terms(operation, [matrix[plain] for matrix in arguments])
    block = sparse.csr_array((np.ones(len(terms)), terms, np.arange(len(terms) + 1)), (len(terms), MAX_TERMS))
    return sparse.vstack([found, block], format="csr")[np.argsort(np.argsort(plain, kind="stable"))]


def _plain(tape: Tape, operation: str, arguments: Sequence[sparse.csr_array]) -> NDArray[np.bool_]:
    """The rows of which ``applied`` is sure to make one term, with these very arguments."""
    moving, finite, single = [], [], []
    for matrix in arguments:
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        moving.append(np.diff(matrix[:, 1:].indptr))
        finite.append(np.isfinite(matrix.sum(axis=1)))
        single.append((moving[-1] == 1) & (np.diff(matrix[:, tape.first :].indptr) == 1))
    plain = np.any(moving, axis=0) & np.all(finite, axis=0)
    if operation == "variable_power":
        return plain & np.all(moving, axis=0)
    if operation == "power":
        exponents = arguments[1].sum(axis=1)
        return plain & (exponents != 0) & (exponents != 1) & ~(single[0] & (exponents == -1))
    return plain & ~single[0] if operation in ("log", "log1p") else plain


def applied(tape: Tape, operation: str, forms: Sequence[Form]) -> Form:
    """The form that stands for ``operation(*forms)``."""
    numbers = [_number(form) for form in forms]
    if None not in numbers:
        return ((0, float(OPERATIONS[operation].value(*map(np.float64, numbers)))),)
    if operation in ("maximum", "logaddexp"):
        for number, other in zip(numbers, forms[::-1]):
            if number is not None and math.isinf(number):
                return other if number < 0 else ((0, number),)
    if operation == "variable_power" and numbers[0] == 0:
        return applied(tape, "power_of_zero", forms[1:])
    if operation == "variable_power" and numbers[1] is not None:
        operation = "power"
    if operation == "power" and numbers[1] in (0, 1):
        return forms[0] if numbers[1] else ONE
    found = None
    if operation == "log":
        found = _log(tape, forms[0])
    elif operation == "log1p":
        found = _log_of_exponential(tape, 1.0, forms[0])
    elif operation == "power" and numbers[1] == -1:
        found = _logistic(tape, forms[0])
    return found or ((tape.term(operation, *forms), 1.0),)


def _number(form: Form) -> float | None:
    """The form's value if theta cannot change it, as it cannot change an infinite cut point."""
    constant, rest = _split(form)
    infinite = math.isinf(constant) and all(math.isfinite(coefficient) for _, coefficient in rest)
    return constant if infinite or not rest else None


def _log(tape: Tape, form: Form) -> Form | None:
    """The log of a probability, or of c + exp(x), without forming what may underflow or overflow."""
    constant, rest = _split(form)
    if constant:
        return _log_of_exponential(tape, constant, rest)
    if found := _multiple_of(tape, "normal_cdf", rest):
        return _plus(math.log(found[0]), ((tape.term("log_normal_cdf", found[1]), 1.0),))
    if found := _multiple_of(tape, "expit", rest):
        return _plus(math.log(found[0]), ((tape.term("logaddexp", ZERO, _negated(found[1])), -1.0),))
    return None


def _log_of_exponential(tape: Tape, constant: float, rest: Form) -> Form | None:
    """log(c + k exp(x)) is log c + logaddexp(0, x + log(k / c))."""
    index = _log_odds(tape, constant, rest)
    return index and _plus(math.log(constant), ((tape.term("logaddexp", ZERO, index), 1.0),))


def _logistic(tape: Tape, form: Form) -> Form | None:
    """1 / (c + k exp(x)) is expit(-x - log(k / c)) / c."""
    constant, rest = _split(form)
    index = _log_odds(tape, constant, rest)
    return index and ((tape.term("expit", _negated(index)), 1 / constant),)


def _log_odds(tape: Tape, constant: float, rest: Form) -> Form | None:
    """x + log(k / c), if c is positive and the rest is k exp(x)."""
    found = _multiple_of(tape, "exp", rest)
    return _plus(math.log(found[0]) - math.log(constant), found[1]) if found and constant > 0 else None


def _multiple_of(tape: Tape, operation: str, form: Form) -> tuple[float, Form] | None:
    """k and x, if the form is k operation(x) for a positive k."""
    made = tape.made_by(form[0][0]) if len(form) == 1 and form[0][1] > 0 else None
    return (form[0][1], made[1][0]) if made and made[0] == operation else None


def _split(form: Form) -> tuple[float, Form]:
    return (form[0][1], form[1:]) if form and form[0][0] == 0 else (0.0, form)


def _plus(number: float, form: Form) -> Form:
    constant, rest = _split(form)
    return ((0, constant + number), *rest) if constant + number else rest


def _negated(form: Form) -> Form:
    return tuple((term, -coefficient) for term, coefficient in form)

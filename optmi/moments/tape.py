"""The record of a trace: each distinct function of theta, once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from optmi.inputs.limits import MAX_TERMS

Form = tuple[tuple[int, float], ...]
"""A linear combination of terms: pairs of term and coefficient, sorted by term."""


class Untraceable(Exception):
    """The function did something to a symbol that has no expression.

    Args:
        cause: What it did, in words that follow "because". This is also ``str`` of the exception.
        remedy: What to write in its place, as a full sentence. Empty if nothing helps.
    """

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause)
        self.remedy = remedy
        self.place = ""  # where in the user's code, if that is known

    def notice(self, subject: str, consequence: str) -> str:
        """The whole notice, for a subject such as "The moment function" and a sentence on what happens now."""
        place = f" ({self.place})" if self.place else ""
        return f"{subject} does not trace, because {self}{place}. {consequence} {self.remedy}".strip()


class Tape:
    """Term 0 is the constant 1, terms 1 to d are theta less its origin, and the rest are operations on forms.

    With ``expand``, products of sums are multiplied out where that keeps the data and theta apart.
    """

    def __init__(self, parameters: int, expand: bool = True) -> None:
        self.expand = expand
        self.first = 1 + parameters
        self.operations: list[tuple[str, tuple[Form, ...]]] = []
        self._known: dict[tuple[str, tuple[Form, ...]], int] = {}

    def term(self, operation: str, *arguments: Form) -> int:
        key = operation, (tuple(sorted(arguments)) if operation == "product" else arguments)
        found = self._known.get(key)
        if found is None:
            found = self._known[key] = self.first + len(self.operations)
            self.operations.append(key)
            if found >= MAX_TERMS:
                raise Untraceable(f"it has more than {MAX_TERMS:,} distinct expressions in theta")
        return found


def matrix_of(forms: Sequence[Form], width: int = MAX_TERMS) -> sparse.csr_array:
    """Forms as the rows of a sparse matrix."""
    pairs = np.array([pair for form in forms for pair in form], dtype=float).reshape(-1, 2)
    starts = np.cumsum([0, *map(len, forms)])
    return sparse.csr_array((pairs[:, 1], pairs[:, 0].astype(np.int64), starts), shape=(len(forms), width))


def forms_of(matrix: sparse.csr_array) -> list[Form]:
    """The rows of a sparse matrix as forms."""
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    pairs, starts = list(zip(matrix.indices.tolist(), matrix.data.tolist())), matrix.indptr.tolist()
    return [tuple(pairs[a:b]) for a, b in zip(starts, starts[1:])]


def distinct_rows(matrices: Sequence[sparse.csr_array]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Among rows that span all the matrices: where each distinct one first stands, and which one each is.

    Rows are compared by a 64-bit hash of their bits. A trace is checked against plain evaluation afterwards.
    """
    total = np.zeros(matrices[0].shape[0], dtype=np.uint64)
    for matrix in matrices:
        entries = _mix(
            np.ascontiguousarray(matrix.data).view(np.uint64) ^ _mix(matrix.indices.astype(np.uint64))
        )
        entries[matrix.data == 0] = 0
        running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(entries, dtype=np.uint64)])
        total = _mix(total) + np.diff(running[matrix.indptr])
    _, first, which = np.unique(total, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[which]


def _mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's finaliser."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))

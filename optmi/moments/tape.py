"""The record of a trace: each distinct function of theta, once."""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from optmi.inputs.data import Rows
from optmi.inputs.limits import MAX_TERMS

Form = tuple[tuple[int, float], ...]
"""A linear combination of terms: pairs of term and coefficient, sorted by term."""
Made = tuple[str, tuple[Form, ...]]
"""An operation and its arguments."""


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


class Applied(NamedTuple):
    """Some terms that apply one operation, and a row for each in the matrix of each argument."""

    operation: str
    numbers: Rows
    arguments: Sequence[sparse.csr_array]


class Tape:
    """Term 0 is the constant 1, terms 1 to d are theta less its origin, and the rest are operations on forms.

    With ``expand``, products of sums are multiplied out where that keeps the data and theta apart. Terms are recorded
    one by one, or as a block of arrays where the data makes many. A block finds its repeats in other blocks only.
    """

    def __init__(self, parameters: int, expand: bool = True) -> None:
        self.expand = expand
        self.first = 1 + parameters
        self._depths = array("q", [0] * self.first)  # of each term: the longest chain of operations to it
        self._numbers: dict[Made, int] = {}
        self._made: dict[int, Made] = {}
        self._blocks: list[tuple[Applied, pd.Index]] = []  # each with its rows' hashes

    @property
    def size(self) -> int:
        return len(self._depths)

    def term(self, operation: str, *arguments: Form) -> int:
        key = operation, (tuple(sorted(arguments)) if operation == "product" else arguments)
        found = self._numbers.get(key)
        if found is None:
            found = self._numbers[key] = self.size
            self._made[found] = key
            self._grow([1 + max((self._depths[used] for form in arguments for used, _ in form), default=0)])
        return found

    def terms(self, operation: str, arguments: Sequence[sparse.csr_array]) -> Rows:
        """``term`` for each row of the arguments. The rows are distinct, and none is empty in every argument."""
        hashes, found = _hashes(arguments), np.full(arguments[0].shape[0], -1)
        for block, known in self._blocks:
            if block.operation == operation:
                places = known.get_indexer(pd.Index(hashes))
                found = np.where(places < 0, found, block.numbers[places])
        if len(new := np.flatnonzero(found < 0)):
            found[new], arguments = self.size + np.arange(len(new)), [matrix[new] for matrix in arguments]
            self._blocks.append((Applied(operation, found[new], arguments), pd.Index(hashes[new])))
            deepest, depths = np.zeros(len(new), dtype=np.int64), np.array(self._depths)
            for entries in (matrix.tocoo() for matrix in arguments):
                np.maximum.at(deepest, entries.row, depths[entries.col])
            self._grow((1 + deepest).tolist())
        return found

    def made_by(self, term: int) -> Made | None:
        """A term's operation and arguments. None for the constant and for theta."""
        for (operation, numbers, arguments), _ in self._blocks:
            if numbers[0] <= term <= numbers[-1]:
                return operation, tuple(_form(matrix, term - numbers[0]) for matrix in arguments)
        return self._made.get(term)

    def layers(self) -> list[Applied]:
        """Every term, grouped by depth and operation. A layer reads only those before it."""
        singles, pieces = defaultdict(list), defaultdict(list)
        for term, (operation, _) in self._made.items():
            singles[self._depths[term], operation].append(term)
        for key, terms in singles.items():
            columns = zip(*(self._made[term][1] for term in terms))
            pieces[key].append((np.array(terms), *map(matrix_of, columns)))
        depths = np.array(self._depths)
        for (operation, numbers, arguments), _ in self._blocks:
            for depth in np.flatnonzero(np.bincount(depths[numbers])).tolist():
                rows = np.flatnonzero(depths[numbers] == depth)
                pieces[depth, operation].append((numbers[rows], *(matrix[rows] for matrix in arguments)))
        found = []
        for (_, operation), parts in sorted(pieces.items()):
            members, *matrices = zip(*parts)
            joined = [sparse.vstack(each, format="csr") if len(each) > 1 else each[0] for each in matrices]
            found.append(Applied(operation, np.concatenate(members), joined))
        return found

    def _grow(self, depths: list[int]) -> None:
        self._depths.extend(depths)
        if self.size > MAX_TERMS:
            raise Untraceable(f"it has more than {MAX_TERMS:,} distinct expressions in theta")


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


def _form(matrix: sparse.csr_array, row: int) -> Form:
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return tuple(zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist()))


def distinct_rows(matrices: Sequence[sparse.csr_array]) -> tuple[Rows, Rows]:
    """Among rows that span all the matrices: where each distinct one first stands, and which one each is."""
    which = pd.factorize(_hashes(matrices))[0]
    return np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1)), which


def _hashes(matrices: Sequence[sparse.csr_array]) -> NDArray[np.uint64]:
    """Rows are compared by a 64-bit hash of their bits. A trace is checked against plain evaluation afterwards."""
    total = np.zeros(matrices[0].shape[0], dtype=np.uint64)
    for matrix in matrices:
        entries = _mix(
            np.ascontiguousarray(matrix.data).view(np.uint64) ^ _mix(matrix.indices.astype(np.uint64))
        )
        entries[matrix.data == 0] = 0
        running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(entries, dtype=np.uint64)])
        total = _mix(total) + np.diff(running[matrix.indptr])
    return total


def _mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's finaliser."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))

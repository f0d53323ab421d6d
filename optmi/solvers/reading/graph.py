"""Pyomo expressions as CasADi graphs, which give exact derivatives and fast evaluation."""

import threading
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray
from pyomo.common.numeric_types import native_numeric_types

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.solvers.reading.walk import UNARY, Walk

BUILDING = threading.RLock()
"""Held while a graph or a Pyomo model is built, and while Ipopt runs: none of them is thread-safe."""


class Graph:
    """Expressions in ``symbols``, a column. ``leaves`` maps the id of a Var or Param to its place there.

    A call into CasADi takes ten times as long as the node that it makes. So the steps are made in groups, each of
    one operation at one depth.
    """

    def __init__(self, expressions: Sequence[Any], leaves: Mapping[int, int], symbols: Any) -> None:
        walk = Walk(expressions, leaves, symbols.numel())
        self._symbols, self._numbers, self._results = symbols, walk.numbers, walk.results
        self._size, self._slots = len(walk.depths), np.fromiter(walk.steps.values(), np.intp)
        steps = np.array(list(walk.steps), np.intp).reshape(-1, 3)
        self._operations, self._reads = steps[:, 0], steps[:, 1:].T
        self._groups = _groups(np.array(walk.depths, np.intp)[self._slots], self._operations)

    def __len__(self) -> int:
        return len(self._slots)

    @cached_property
    def values(self) -> Any:
        """The expressions, as a column."""
        return _take(self._made(self._reads, casadi.SX(0, 1)), self._results)

    def linearisation(self, x: Any) -> tuple[Any, Any]:
        """The values and their Jacobian in ``x``, by the chain rule over stages.

        A *stage* is a result, or a slot that several other stages read. Each reads the others through copies of its
        own, so one reverse sweep gives the derivative of every stage in each of its inputs. Only the stages then
        carry a derivative in every variable, where CasADi's own Jacobian makes each step do so.
        """
        slopes, owner = casadi.jacobian(self._symbols, x), self._owners()
        is_stage, reads = owner == np.arange(self._size), self._reads.copy()
        crosses = (is_stage & self._depend_on(slopes.sparsity().row()))[reads]
        # A link is a source and a stage that reads it, as one number. Each has one copy.
        links, copy = np.unique((reads * self._size + owner[self._slots])[crosses], return_inverse=True)
        (sources, readers), copies = np.divmod(links, self._size), casadi.SX.sym("copy", len(links))
        reads[crosses] = self._size + copy
        made = self._made(reads, copies)
        partials = casadi.gradient(casadi.sum1(_take(made, np.unique(readers))), copies)
        _, (values, partials) = casadi.substitute_inplace(
            [copies], [_take(made, sources)], [_take(made, self._results), partials], False
        )
        number = is_stage.cumsum() - 1
        return values, _chained(slopes, number[readers], number[sources], partials, number[self._results])

    def _depend_on(self, leaves: Sequence[int]) -> NDArray[np.bool_]:
        found = np.isin(np.arange(self._size), leaves)
        for group in self._groups:
            found[self._slots[group]] = found[self._reads[:, group]].any(axis=0)
        return found

    def _owners(self) -> Rows:
        """For each slot, the one stage that reads it, or itself if it is a stage or a leaf."""
        owner, least, most = np.arange(self._size), np.full(self._size, self._size), np.full(self._size, -1)
        least[self._results], most[self._results] = -1, self._size  # as if two stages read each result
        for group in reversed(self._groups):
            slots = self._slots[group]
            owner[slots] = np.where(least[slots] == most[slots], least[slots], slots)
            for read in self._reads[:, group]:
                np.minimum.at(least, read, owner[slots])
                np.maximum.at(most, read, owner[slots])
        return owner

    def _made(self, reads: Rows, more: Any) -> Any:
        """Every slot, and then ``more``, when the steps read these."""
        made = casadi.vertcat(self._symbols, casadi.SX.zeros(self._size - self._symbols.numel()), more)
        made.nz[list(self._numbers.values())] = casadi.SX(casadi.DM(list(self._numbers)))
        for group in self._groups:
            operation, (a, b) = int(self._operations[group[0]]), reads[:, group].tolist()
            if operation in UNARY:
                found = casadi.SX.unary(operation, made.get_nz(False, a))
            else:
                found = casadi.SX.binary(operation, made.get_nz(False, a), made.get_nz(False, b))
            made.set_nz(found, False, self._slots[group].tolist())
        return made


def _groups(*keys: Rows) -> list[Rows]:
    """The positions that agree in every key, in the keys' order."""
    order = np.lexsort(keys[::-1])
    changes = np.flatnonzero(np.diff(np.array(keys)[:, order]).any(axis=0))
    return np.split(order, changes + 1) if len(order) else []


def _take(column: Any, places: Any) -> Any:
    return casadi.reshape(column.nz[np.asarray(places, np.intp).tolist()], -1, 1)


def _chained(slopes: Any, readers: Rows, sources: Rows, partials: Any, results: Rows) -> Any:
    """The Jacobian of some stages, from that of the first ones, and each reader's partial derivative in a source."""
    levels = [0] * slopes.size1() + [1] * (max([*readers, *results]) + 1 - slopes.size1())
    for reader, source in zip(readers.tolist(), sources.tolist()):  # the sources are in rising order
        levels[reader] = max(levels[reader], levels[source] + 1)
    groups, count = _groups(np.array(levels)), len(levels)
    place = np.argsort(np.concatenate(groups))
    links = casadi.SX.triplet(place[readers].tolist(), place[sources].tolist(), partials, count, count)
    for group in groups[1:]:
        done = slopes.size1()
        slopes = casadi.vertcat(slopes, links[done : done + len(group), :done] @ slopes)
    return slopes[place[results].tolist(), :]


class Evaluator:
    """Expressions as a function of some symbols, called through fixed buffers: conversions cost more than it does.

    Arguments that a call leaves out keep what is in ``inputs``. Read the results before the next call overwrites them.
    """

    def __init__(self, arguments: Sequence[Any], results: Sequence[Any]) -> None:
        # CasADi stores by column, so the transposed result reads as a C-ordered array.
        transposed = [casadi.densify(result.T) for result in results]
        # The buffer does not keep the function alive.
        self._function = casadi.Function("f", list(arguments), transposed)
        self._buffer, self._run = self._function.buffer()
        self.inputs = [np.zeros(argument.numel()) for argument in arguments]
        self.outputs = [np.zeros(result.shape) for result in results]
        for arrays, place in (self.inputs, self._buffer.set_arg), (self.outputs, self._buffer.set_res):
            for at, array in enumerate(arrays):
                if array.size:
                    place(at, memoryview(array.ravel()))  # type: ignore[arg-type]

    def __call__(self, *arguments: Array) -> list[Array]:
        for array, argument in zip(self.inputs, arguments):
            array[:] = argument
        self._run()
        return self.outputs


class Formulas:
    """Numbers and expressions in Params, such as coefficients and bounds, as a function of the Params."""

    def __init__(self, entries: Sequence[Any], position: Mapping[int, int]) -> None:
        self._constant = np.zeros(len(entries))
        copied, computed = [], []
        for at, entry in enumerate(entries):
            if type(entry) in native_numeric_types:
                self._constant[at] = entry
            elif id(entry) in position:
                copied.append((at, position[id(entry)]))
            else:
                computed.append(at)
        self._to, self._from = np.array(copied, dtype=np.intp).reshape(-1, 2).T
        self._computed = np.array(computed, dtype=np.intp)
        if computed:
            p = casadi.SX.sym("p", len(position))
            self._evaluate = Evaluator([p], [Graph([entries[at] for at in computed], position, p).values])

    def __call__(self, params: Array) -> Array:
        values = self._constant.copy()
        values[self._to] = params[self._from]
        if self._computed.size:
            values[self._computed] = self._evaluate(params)[0][:, 0]
        return values

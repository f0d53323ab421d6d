"""One formulation as a driver sees it: built once, compiled once, solved many times, retried on failure."""

import itertools
import math
import threading
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

from optmi import progress
from optmi.errors import SolverError
from optmi.solvers.choice import Solver, SolverChoice
from optmi.solvers.formulation import Formulation, run
from optmi.solvers.log import Failure, SolveLog
from optmi.solvers.protocol import Arrays, Backend, Compiled, Solution, Special
from optmi.solvers.reading import layout, linear
from optmi.solvers.reading.graph import BUILDING

RETRIES: dict[str, tuple[tuple[str, dict[str, Any]], ...]] = {
    "LP": (("highs", {}), ("ipopt", {})),
    "QP": (("highs", {}), ("ipopt", {})),
    "NLP": (("ipopt", {}), ("slsqp", {}), ("ipopt", {"mu_strategy": "monotone", "max_iter": 3000})),
    "MILP": (("highs", {}), ("highs", {"presolve": "off"})),
}
"""By class of model, the back ends that ``auto`` tries in order, and that retry another's failure."""

PROBLEMS_KEPT = 5  # by each worker, about half of them never compiled: one that is can be large
_worker = threading.local()  # a compiled problem holds buffers, so no two threads share one


class SolveFailed(SolverError):
    """Every solver that was tried took the problem and failed on it. A search may still find another way."""


class Problem:
    """A formulation with the user's choice of solver. It pickles without its model, and rebuilds on demand.

    Args:
        name: The formulation's public name.
        build: Makes a new Pyomo model. It must pickle with cloudpickle.
        choice: The user's ``solver=``.
        auto: What "auto" tries first: a special-purpose solver's name, or a Solver. SQP is for warm starts,
            and gives way to HiGHS on a linear model. By default HiGHS if it can, and otherwise Ipopt.
        specials: The formulation's special-purpose solvers.
    """

    def __init__(
        self,
        name: str,
        build: Callable[[], Any],
        choice: SolverChoice,
        auto: Solver | str | None = None,
        specials: Sequence[Special] = (),
    ) -> None:
        self.name, self._build, self._auto = name, build, auto
        self._chosen = choice[name]
        self._specials = {special.name: special for special in specials}
        self._compiled: dict[int, Compiled] = {}
        self._token = uuid.uuid4()

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in self.__dict__.items() if name not in ("_model", "_chain")}
        return kept | {"_compiled": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A worker that gets the same problem again, in another job, keeps what it compiled."""
        kept, token = _worker.__dict__.setdefault("compiled", {}), state["_token"]
        kept[token] = kept.pop(token, {})
        self.__dict__.update(state, _compiled=kept[token])
        if len(kept) > PROBLEMS_KEPT:
            del kept[next(iter(kept))]

    @property
    def special(self) -> str | None:
        """The special-purpose solver that goes first, if one does. A driver may then run it in batches."""
        name = self._auto if self._chosen == "auto" else self._chosen
        return name if isinstance(name, str) and name in self._specials else None

    def solve(
        self,
        log: SolveLog,
        params: Arrays | None = None,
        start: Arrays | None = None,
        *,
        accept: Collection[str] = ("optimal",),
        where: str = "",
        at_most: float = math.inf,
    ) -> Solution:
        """Solve, retrying a failure with other back ends, and raise SolverError if all of them fail.

        Args:
            log: Takes each solve and each failure.
            params: Mutable Params by name. One that is left out has its value from ``build``.
            start: Start values by Var name.
            accept: The statuses that count as an answer.
            where: Says which solve this is in a failure's record, as in "draw 17".
            at_most: For a minimum, a value that a known point attains. An "optimum" above it is a failure.
        """
        own = SolveLog()
        solution = self.attempt(own, params or {}, start or {}, accept, where, at_most, None)
        log.absorb(own)
        if solution is None:
            failures = own.failures.itertuples()
            tried = "; ".join(f"{each.solver}: {each.status} ({each.message})" for each in failures)
            raise SolveFailed(
                f"No solver could solve {self.name!r}{f' for {where}' if where else ''}. {tried}. "
                "The problem is attached as .formulation: write it out, or pass it to optmi.compare_solvers.",
                self.formulation(params, start, f"The solve that failed. {where}"),
            )
        return solution

    def attempt(
        self,
        log: SolveLog,
        params: Arrays,
        start: Arrays,
        accept: Collection[str],
        where: str,
        at_most: float,
        tries: int | None,
    ) -> Solution | None:
        """``solve``, for a caller with its own way round a failure: None once ``tries`` back ends have failed."""
        for name, attempt in itertools.islice(self._attempts(params, start), tries):
            solution = run(name, attempt)
            if solution.objective > at_most:
                message = f"stopped at {solution.objective:.8g}, worse than its start"
                solution = Solution("failed", message=message)
            if solution.status in accept:
                log.record(self.name, name)
                return solution
            failure = Failure(self.name, name, solution.status, solution.message, where)
            log.record(self.name, name, failure=failure)
        return None

    def formulation(
        self,
        params: Arrays | None = None,
        start: Arrays | None = None,
        description: str = "",
        unwritable: str = "",
    ) -> Formulation:
        """The user's own copy, with these Params and start values. ``unwritable`` is why ``write`` must refuse."""
        with progress.bar(None, f"building {self.name}"), BUILDING:
            model = self._build()
            layout.load(model, params or {}, start or {})
        specials = tuple(self._specials.values())
        return Formulation(self.name, model, description, self._build, specials, unwritable)

    def _attempts(self, params: Arrays, start: Arrays) -> Iterator[tuple[str, Callable[[], Solution]]]:
        """Each solver's name and solve, in order. The model is built only if a back end is reached."""
        if self.special:
            yield self.special, partial(self._specials[self.special].run, params)
        for at, backend in enumerate(self._chain):
            try:
                if at not in self._compiled:
                    with BUILDING:
                        self._compiled[at] = backend.compile(self._model)
            except SolverError as error:
                if backend is not self._chosen:
                    continue
                raise SolverError(f"For {self.name!r}: {error}", self.formulation(params, start)) from None
            yield backend.name, partial(self._compiled[at].solve, params, start)

    @cached_property
    def _model(self) -> Any:
        with BUILDING:
            return self._build()

    @cached_property
    def _chain(self) -> list[Backend]:
        kind = linear.kind(self._model)
        first: list[Backend] = []
        if not isinstance(self._chosen, str):
            first = [self._chosen]
        elif isinstance(self._auto, Solver) and (self._auto.name != "sqp" or kind == "NLP"):
            first = [self._auto]
        retries = (Solver(name, **options) for name, options in RETRIES.get(kind, RETRIES["MILP"]))
        return first + [each for each in retries if repr(each) not in map(repr, first)]

"""What the tests of one system share: its polytopes, its two programs and its least favourable draws."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from optmi.formulations.profiled import profiled_qlr
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_DRAWS
from optmi.linear.geometry.distance import least_distance
from optmi.linear.geometry.lines import EVERYWHERE, Span
from optmi.linear.geometry.vertices import SPECIAL, Polytope, Pool
from optmi.linear.system import NOISELESS, System, orthonormal
from optmi.resampling import draws as random
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special

_MANY_DRAWS, _FEW_DRAWS = 100_000, 5_000  # by default: as one small matrix product, and otherwise
_SMALL_PRODUCT = 50_000  # vertices times rows, at which the many draws take about half a second
_KEPT_CHUNKS = 40  # of normal draws, 4 MB each, which an event study's polyhedra all use
_SPANNED = 1e-7  # the axes of a variance carry more rounding than a user's own columns
_INTERIOR = 1e-10  # in standard deviations: this much slack gives an equality's two rows room between them
_ROUNDING = 1e-15  # more of it, relative to the terms of y


class Normals:
    """Standard normal draws. Draw b depends on the seed and the number of rows alone."""

    def __init__(self, draws: Any, seed: Any) -> None:
        self.draws = None if draws is None else checks.integer("draws", draws, 2, MAX_DRAWS)
        self.seed = checks.integer("seed", seed, 0)
        self._kept: dict[tuple[int, range], Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}

    def chunks(self, draws: int, rows: int) -> Iterator[Array]:
        """Arrays with a column for each draw."""
        for at, run in enumerate(random.chunks(draws, random.CHUNK_CELLS // rows)):
            chunk = self._kept.get((rows, run))
            if chunk is None:
                chunk = random.generator(self.seed, "least favorable", at).standard_normal((len(run), rows)).T
                if len(self._kept) < _KEPT_CHUNKS:
                    self._kept[rows, run] = chunk
            yield chunk


class Polyhedron:
    """One system, with the user's solvers and draws. ``label`` tells it from the others in a union."""

    def __init__(self, system: System, choice: SolverChoice, normals: Normals, label: str = "") -> None:
        self.system, self.label, self._choice, self._normals = system, label, choice, normals
        self.polytope = Polytope(system.rows, system.columns, system.nuisance, system.sd, choice)

    def pool(self, log: SolveLog) -> Pool:
        """The vertices for a new question."""
        return Pool(self.polytope, self.system.estimates, self.system.target, log)

    def where_hard_rows_hold(self, log: SolveLog) -> Span | None:
        """The values at which some delta meets the rows that have no noise. Elsewhere eta is infinite."""
        hard = self.system.sd == 0
        if not hard.any():
            return EVERYWHERE
        pool = Pool(self._hard, self.system.estimates[hard], self.system.target[hard], log)
        return pool.trace(EVERYWHERE)[0].below(0.0, EVERYWHERE)

    def noiseless(self, log: SolveLog) -> tuple[Pool, Span | None]:
        """The combinations of rows in which the noise cancels too, and where they hold. Elsewhere T is infinite."""
        system = self.system
        pool = Pool(self._noiseless, system.estimates + NOISELESS * system.sd, system.target, log)
        return pool, pool.trace(EVERYWHERE)[0].below(0.0, EVERYWHERE)

    def reachable(self, value: float, noiseless: Pool) -> Array:
        """y at a value where the noiseless combinations hold, less whatever rounding violates them."""
        system, y = self.system, self.system.y(value)
        terms = np.abs(system.estimates) + np.abs(system.target * value)
        return y - (self._violation(y, noiseless) + _INTERIOR) * system.sd - _ROUNDING * terms

    def reachable_from(self, y: Array, log: SolveLog) -> Array | None:
        """The same for any y, if every row has noise. None if more than rounding violates them."""
        violation = self._violation(y, Pool(self._noiseless, self.system.estimates, self.system.target, log))
        return None if violation > NOISELESS else y - violation - _INTERIOR - _ROUNDING * np.abs(y)

    def _violation(self, y: Array, noiseless: Pool) -> float:
        """That of the worst noiseless combination, in standard deviations of the rows."""
        noiseless.extend(y)
        shares = noiseless.known @ self.system.sd
        return float((noiseless.known[shares > 0] @ y / shares[shares > 0]).max(initial=0.0))

    def residual(self, y: Array, pool: Pool) -> Array:
        """The solution of "profiled-qlr", which must be feasible."""
        found = least_distance(pool, self.system.root, y) if self.distance.special else None
        if found is None:
            return self.distance.solve(pool.log, {"y": y}).arrays["residual"]
        pool.log.record("profiled-qlr", SPECIAL)
        return found

    @property
    def draws(self) -> int:
        """How many draws the least favourable critical value has."""
        listed = self.polytope.listed
        cheap = listed is not None and listed.size <= _SMALL_PRODUCT
        return self._normals.draws or (_MANY_DRAWS if cheap else _FEW_DRAWS)

    @cached_property
    def least_favorable(self) -> tuple[Array, SolveLog]:
        """The draws of eta when every row binds, in rising order, and their solves."""
        system, log = self.system, SolveLog()
        pool, values = self.pool(log), []
        # The symmetric root is unique, so the draws do not turn on how rounding orders or signs the axes.
        root = system.root @ system.axes.T
        loadings = pool.known @ root
        for chunk in self._normals.chunks(self.draws, len(root)):
            if pool.complete:
                for run in random.chunks(chunk.shape[1], random.CHUNK_CELLS // max(len(loadings), 1)):
                    values.append((loadings @ chunk[:, run.start : run.stop]).max(axis=0, initial=-np.inf))
            else:
                values.append(self.polytope.maxima((root @ chunk).T, log))
        if pool.complete:
            log.record("profiled-max", SPECIAL, self.draws)
        return np.sort(np.concatenate(values)), log

    def formulation(self, name: str, value: float, said: str) -> Formulation:
        """The user's own copy of a program at a value."""
        said += " Each row is divided by its standard deviation, and the nuisance is made orthonormal in its order."
        y = self.system.y(value)
        if name == "profiled-max":
            return self.polytope.problem.formulation({"y": y, "sd": self.system.sd}, description=said)
        return self.distance.formulation({"y": y}, description=said)

    @cached_property
    def distance(self) -> Problem:
        """The program "profiled-qlr"."""
        system = self.system
        build = partial(profiled_qlr, system.rows, system.columns, system.nuisance, system.root)
        return Problem("profiled-qlr", build, self._choice, SPECIAL, [Special(SPECIAL, self._by_vertices)])

    def _by_vertices(self, params: Mapping[str, Any]) -> Solution:
        system, y, log = self.system, params["y"], SolveLog()
        noiseless = Pool(self._noiseless, system.estimates, system.target, log)
        noiseless.extend(y)
        if (noiseless.known @ (y - _INTERIOR) > 0).any():
            return Solution("infeasible", message="a combination of rows with no noise is violated")
        found = least_distance(self.pool(log), system.root, y - _INTERIOR)
        if found is None:
            return Solution("failed", message="non-negative least squares did not reach a feasible point")
        return Solution("optimal", float(found @ found), {"residual": found})

    @cached_property
    def _hard(self) -> Polytope:
        hard = self.system.sd == 0
        nuisance = self.system.nuisance[hard]
        return self._free_of(nuisance, [row for row, kept in zip(self.system.rows, hard) if kept])

    @cached_property
    def _noiseless(self) -> Polytope:
        return self._free_of(np.column_stack([self.system.axes, self.system.nuisance]), self.system.rows)

    def _free_of(self, columns: Array, rows: Any) -> Polytope:
        """The combinations of some rows that cancel some columns, each of length 1 at most."""
        _, sizes, turn = np.linalg.svd(columns, full_matrices=False)
        basis = orthonormal(columns @ turn[sizes > _SPANNED].T)[0]
        names = [str(at) for at in range(basis.shape[1])]
        return Polytope(rows, names, basis, np.ones(len(rows)), self._choice)

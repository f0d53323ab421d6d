"""A formula in linearmodels' syntax, turned by formulaic into data matrices under optmi's rules for input."""

import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from optmi.errors import InputError, treating_warnings
from optmi.gmm.formula.factors import Factors, is_categorical
from optmi.gmm.geometry import COLLINEAR, Mask, redundant, triangle
from optmi.inputs.checks import Array, listing
from optmi.inputs.data import Data, to_floats
from optmi.inputs.limits import MAX_CELLS, MAX_FORMULA_COLUMNS

SYNTAX = "Write it as 'y ~ 1 + x + [e ~ z1 + z2]', with the endogenous regressors and their instruments in brackets."
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


class Cells(NamedTuple):
    """The names of an interaction's columns. ``base`` has those at a level that the formula names as the base.

    Where some must go, those go first, and then the last of the ``others``.
    """

    others: tuple[str, ...]
    base: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Design:
    """The data of a linear model, with a row of each matrix for each variable.

    Attributes:
        terms: For each term among the instruments, by ``term_key``, the places of its moments.
        cells: Those of each interaction with a category.
    """

    outcome_name: str
    parameters: tuple[str, ...]
    moments: tuple[str, ...]
    outcome: Array
    regressors: Array
    instruments: Array
    terms: Mapping[frozenset[str], list[int]]
    notes: tuple[str, ...]
    cells: tuple[Cells, ...]

    def without_spanned_cells(self, tolerance: float) -> "Design":
        """Once effects are absorbed, more of an interaction's cells can add nothing."""
        x = _needed(self.parameters, self.regressors, self.cells, tolerance)
        z = _needed(self.moments, self.instruments, self.cells, tolerance)
        left_out = [*itertools.compress(self.parameters, ~x), *itertools.compress(self.moments, ~z)]
        if not left_out:
            return self
        note = (
            f"Left out, as the effects and the other columns span them: {listing(dict.fromkeys(left_out))}."
        )
        return replace(
            self,
            parameters=tuple(itertools.compress(self.parameters, x)),
            moments=tuple(itertools.compress(self.moments, z)),
            regressors=self.regressors[x],
            instruments=self.instruments[z],
            terms=_renumbered(self.terms, z),
            notes=(*self.notes, note),
        )


class _Matrix(NamedTuple):
    names: tuple[str, ...]
    values: Array
    terms: dict[frozenset[str], list[int]]
    left_out: list[str]
    cells: list[Cells]


class Formula:
    """A parsed formula. As in linearmodels, it has an intercept only if it says ``1 +``.

    Args:
        text: The formula.
        context: The caller's variables, for the functions and constants that the formula names.
        time: The model's ``time``, for lags.
        unit: The model's ``unit``, for lags.
        clustered: Whether the model has clusters.
        absorbs: Whether the model absorbs effects. They span the intercept, so categories are coded as beside one.
    """

    def __init__(
        self, text: Any, context: Mapping[str, Any], time: Any, unit: Any, clustered: bool, absorbs: bool
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f"The formula must be text, not {type(text).__name__}. {SYNTAX}")
        self._context, self._layout = context, (time, unit, clustered)
        self._factors: Factors | None = None
        self._outcome, exogenous, endogenous, excluded = (_terms(part, text) for part in _split(text))
        for first, second, roles in (
            (exogenous, endogenous, "exogenous and endogenous"),
            (
                exogenous,
                excluded,
                "an exogenous regressor and an excluded instrument, which makes them collinear",
            ),
            (self._outcome, exogenous + endogenous, "the outcome and a regressor"),
        ):
            if both := [term for term in first if term in second]:
                raise InputError(f"The formula has {str(both[0])!r} as both {roles}. Remove one of the two.")
        self._spanned = _terms("1", text) if absorbs else []
        exogenous = [term for term in exogenous if term not in self._spanned]
        self._regressors, self._instruments = exogenous + endogenous, exogenous + excluded
        if len(self._outcome) != 1 or not self._regressors:
            raise InputError(f"The formula {text!r} needs one outcome and at least one regressor. {SYNTAX}")

    def values(self, data: Data) -> dict[str, Any]:
        """Each factor's values."""
        if self._factors is None:
            terms = self._outcome + self._regressors + self._instruments
            factors = [factor for term in terms for factor in term.factors]
            self._factors = Factors(factors, self._context, data.whole(), *self._layout)
        return self._factors.values(data)

    def design(self, data: Data) -> Design:
        values = self.values(data)
        assert self._factors is not None
        notes, self._factors = self._factors.notes, None  # it holds a copy of the data
        for terms in (self._regressors, self._instruments):
            _require_small(terms, values, data.n)
        y = _matrix(self._outcome, [], values, data)
        x, z = (_matrix(each, self._spanned, values, data) for each in (self._regressors, self._instruments))
        if len(y.names) > 1:
            raise InputError(f"The outcome {str(self._outcome[0])!r} must be one column of numbers.")
        if left_out := dict.fromkeys(x.left_out + z.left_out):
            notes.append(
                f"Left out, as their cells are empty or the other columns span them: {listing(left_out)}."
            )
        cells = tuple(dict.fromkeys(x.cells + z.cells))
        return Design(
            y.names[0], x.names, z.names, y.values[0], x.values, z.values, z.terms, tuple(notes), cells
        )


def term_key(text: str) -> frozenset[str] | None:
    """What a term is known by, however it is spaced and its factors are ordered. None if it is not one term."""
    try:
        terms = _terms(text, text)
    except InputError:
        return None
    return _key(terms[0]) if len(terms) == 1 else None


def _key(term: Any) -> frozenset[str]:
    return frozenset(factor.expr for factor in term.factors)


def _matrix(terms: list[Any], intercept: list[Any], values: Mapping[str, Any], data: Data) -> _Matrix:
    """The terms' columns, less those of an interaction's cells that add nothing, which no user could remove.

    An ``intercept`` comes first while the terms are coded, and is then taken away.
    """
    names, columns, places, based, firsts = _coded(intercept + terms, values, data.n)
    for name, column in zip(names, columns):
        if not np.isfinite(column).all():
            at = int(np.argmin(np.isfinite(column)))
            shifted = " For earlier values, use lag(x)." if re.search(r"\.(shift|diff)\(", name) else ""
            raise InputError(
                f"The term {name!r} is {column[at]} at row {data.label(at)!r}. Change it, or leave such rows "
                f"out.{shifted}"
            )
    cells = [
        Cells(
            tuple(names[at] for at in sorted(each, key=firsts.__contains__) if at not in based),
            tuple(names[at] for at in each if at in based),
        )
        for key, each in places.items()
        if len(key) > 1 and any(is_categorical(values.get(f)) for f in key)
    ]
    kept = _needed(names, columns, cells, COLLINEAR)
    left_out, first = list(itertools.compress(names, ~kept)), len(intercept)
    kept[:first] = False
    return _Matrix(
        tuple(itertools.compress(names, kept)),
        columns[kept] if left_out else columns[first:],
        _renumbered(places, kept),
        left_out,
        cells,
    )


def _needed(names: tuple[str, ...], columns: Array, cells: Iterable[Cells], tolerance: float) -> Mask:
    """All the columns but those ``cells`` that the columns before them span. A named base comes last in its term."""
    kept, order = np.ones(len(names), dtype=bool), np.arange(len(names))
    terms = [(term, each) for term in cells if (each := np.isin(names, term.others + term.base)).any()]
    if not terms:
        return kept
    for term, each in terms:
        rank = {name: at for at, name in enumerate(term.others + term.base)}
        order[each] = sorted(order[each], key=lambda at: rank[names[at]])
    factor = triangle(columns.T)
    spanned, filled = (
        redundant(factor[:, order], tolerance)[np.argsort(order)],
        np.abs(factor).sum(axis=0) > 0,
    )
    for term, each in terms:
        kept[each] = ~spanned[each] | spanned[each].all()  # a whole term is the user's to remove
        if term.base and (filled & ~kept)[each].any() and not filled[np.isin(names, term.base)].any():
            raise InputError(
                f"The base {listing(term.base)} has no data of its own, so the other cells cannot be measured "
                "from it. Name another level as the base."
            )
    return kept


def _renumbered(places: Mapping[frozenset[str], list[int]], kept: Mask) -> dict[frozenset[str], list[int]]:
    place = np.cumsum(kept) - 1
    return {key: [int(place[at]) for at in each if kept[at]] for key, each in places.items()}


def _coded(
    terms: list[Any], values: Mapping[str, Any], n: int
) -> tuple[tuple[str, ...], Array, dict[frozenset[str], list[int]], set[int], set[int]]:
    """formulaic's columns for evaluated factors: names, values, each term's places, and the two of ``_bases``."""
    import formulaic
    from formulaic.parser.types import Factor, Term

    if not terms:
        return (), np.empty((0, n)), {}, set(), set()
    looked_up = [
        Term(
            Factor(each.expr, eval_method="lookup") if each.expr in values else each for each in term.factors
        )
        for term in terms
    ]
    try:
        with np.errstate(all="ignore"), treating_warnings("error", formulaic.errors.DataMismatchWarning):
            found = formulaic.Formula(looked_up, _ordering="none").get_model_matrix(
                pd.DataFrame(index=pd.RangeIndex(n)), context=values, na_action="ignore", output="pandas"
            )
    except (
        formulaic.errors.FormulaicError,
        formulaic.errors.DataMismatchWarning,
        ValueError,
        TypeError,
    ) as error:
        raise InputError(f"Cannot evaluate the formula on the data: {error}") from error
    places = {_key(term): list(each) for term, each in found.model_spec.term_indices.items()}
    columns = np.ascontiguousarray(to_floats(found.to_numpy().T, "A term of the formula"))
    return tuple(found.model_spec.column_names), columns, places, *_bases(found.model_spec)


def _bases(spec: Any) -> tuple[set[int], set[int]]:
    """The columns at a level that the formula names as a base; and in such terms, at another factor's first level.

    Without the second, C(year, Treatment(2005)):C(treated) would keep the controls' cells, which have the other sign.
    """
    factors, named, firsts = [], [], []
    for factor, (_, state) in spec.encoder_state.items():
        if "contrasts" in state:
            base = getattr(state["contrasts"].contrasts, "base", None)
            if spelt := [f"{factor}[{level}]" for level in state["categories"] if level == base]:
                factors.append(factor)
                named += spelt
            else:
                firsts += [f"{factor}[{level}]" for level in state["categories"][:1]]

    def having(parts: Iterable[str]) -> set[int]:
        return {at for at, name in enumerate(spec.column_names) if any(part in name for part in parts)}

    return having(named), having(factors) & having(firsts)


def _split(text: str) -> tuple[str, str, str, str]:
    """The outcome, the exogenous regressors, the endogenous ones and the excluded instruments."""
    plain = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    depths = np.cumsum([(each in "([{") - (each in ")]}") for each in plain], dtype=int)
    tildes = [at for at, each in enumerate(plain) if each == "~"]
    outer = [at for at in tildes if depths[at] == 0]
    blocks = []
    for at in (at for at in tildes if depths[at] == 1):
        begin = max(i for i in range(at) if depths[i] == 1 and plain[i] in "([{")
        if plain[begin] == "[" and (depths[at:] == 0).any():
            blocks.append((begin, at, at + int(np.argmax(depths[at:] == 0))))
    if len(outer) != 1 or depths[-1] or len(blocks) > 1 or (blocks and blocks[0][0] < outer[0]):
        raise InputError(f"Cannot read the formula {text!r}. {SYNTAX}")
    if not blocks:
        return text[: outer[0]], text[outer[0] + 1 :], "", ""
    begin, middle, end = blocks[0]
    before, after = text[outer[0] + 1 : begin].strip(), text[end + 1 :].strip()
    if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise InputError(f"In the formula {text!r}, join the brackets to the rest with '+'. {SYNTAX}")
    exogenous = f"{before.removesuffix('+')} {after}".strip()
    return text[: outer[0]], exogenous, text[begin + 1 : middle], text[middle + 1 : end]


def _terms(part: str, text: str) -> list[Any]:
    import formulaic

    try:
        found = formulaic.Formula(f"0 + {part.strip()}" if part.strip() else "0")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula {text!r}: {reason} {SYNTAX}") from error
    if not isinstance(found, formulaic.SimpleFormula):
        raise InputError(f"Cannot read the formula {text!r}. {SYNTAX}")
    return list(found)


def _require_small(terms: list[Any], values: Mapping[str, Any], n: int) -> None:
    """Refuse more dummies than can be held, before they are made."""

    def width(factor: Any) -> int:
        value = values.get(factor.expr)
        return len(value.cat.categories) if value is not None and is_categorical(value) else 1

    widths = {
        str(term): int(np.prod([width(factor) for factor in term.factors], dtype=float)) for term in terms
    }
    total = sum(widths.values())
    if total > MAX_FORMULA_COLUMNS or total * n > MAX_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The formula makes {total:,} columns of {n:,} rows, {widths[widest]:,} of them for "
            f"{widest!r}. The limits are {MAX_FORMULA_COLUMNS:,} columns and {MAX_CELLS:,} numbers. Use fewer terms or "
            "levels, or name fixed effects in absorb=."
        )

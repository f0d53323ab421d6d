"""A formula in linearmodels' syntax, turned by formulaic into data matrices under optmi's rules for input."""

import ast
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs.checks import Array, unknown
from optmi.inputs.data import Data, to_floats

SYNTAX = "Write it as 'y ~ 1 + x + [e ~ z1 + z2]', with the endogenous regressors and their instruments in brackets."
MAX_COLUMNS = 1_000
MAX_CELLS = 200_000_000
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


@dataclass(frozen=True, eq=False)
class Design:
    """The data of a linear model, with a row of each matrix for each variable."""

    outcome_name: str
    parameters: tuple[str, ...]
    moments: tuple[str, ...]
    outcome: Array
    regressors: Array
    instruments: Array


class Formula:
    """A parsed formula. As in linearmodels, it has an intercept only if it says ``1 +``.

    Args:
        text: The formula.
        context: The caller's variables, for the functions and constants that the formula names.
    """

    def __init__(self, text: Any, context: Mapping[str, Any]) -> None:
        if not isinstance(text, str):
            raise InputError(f"The formula must be text, not {type(text).__name__}. {SYNTAX}")
        self._context = context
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
        self._regressors, self._instruments = exogenous + endogenous, exogenous + excluded
        if len(self._outcome) != 1 or not self._regressors:
            raise InputError(f"The formula {text!r} needs one outcome and at least one regressor. {SYNTAX}")

    def columns(self, data: Data) -> dict[str, Any]:
        """Each column that the formula uses: as numbers, unless it only ever stands for categories."""
        uses: dict[str, set[str]] = {}
        for term in self._outcome + self._regressors + self._instruments:
            for factor in term.factors:
                for name, use in self._uses(factor, data):
                    uses.setdefault(name, set()).add(use)
        return {name: _column(data, name, use) for name, use in uses.items()}

    def design(self, data: Data) -> Design:
        frame = pd.DataFrame(self.columns(data), index=pd.RangeIndex(data.n), copy=False)
        for terms in (self._regressors, self._instruments):
            _require_small(terms, frame)
        (name, *more), outcome = self._matrix(self._outcome, frame, data)
        if more:
            raise InputError(f"The outcome {str(self._outcome[0])!r} must be one column of numbers.")
        parameters, regressors = self._matrix(self._regressors, frame, data)
        moments, instruments = self._matrix(self._instruments, frame, data)
        return Design(name, parameters, moments, outcome[0], regressors, instruments)

    def _uses(self, factor: Any, data: Data) -> list[tuple[str, str]]:
        """The columns that a factor reads, each as a "bare" name, as "labels" in C(...), or in an "expression"."""
        from formulaic.transforms import TRANSFORMS

        if factor.eval_method.value != "python":
            return [(factor.expr, "bare")] if factor.eval_method.value == "lookup" else []
        try:
            tree = ast.parse(re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", factor.expr), mode="eval").body
        except SyntaxError:
            raise InputError(f"Cannot read {factor.expr!r} in the formula. {SYNTAX}") from None
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        labels = [call.args[0] for call in calls if call.args and getattr(call.func, "id", "") == "C"]
        found = []
        for node in nodes:
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
                name = str(getattr(node.args[0], "value", ""))
            elif isinstance(node, ast.Name) and not any(node is call.func for call in calls):
                name = node.id
                if name not in data and isinstance(self._context.get(name), pd.Series | pd.DataFrame):
                    raise InputError(
                        f"The formula uses {name!r}, which is not in the data. Add it as a column."
                    )
                if name not in data and (name in self._context or name in TRANSFORMS or name in _BUILT_IN):
                    continue
            else:
                continue
            found.append((name, "labels" if any(node is each for each in labels) else "expression"))
        return found

    def _matrix(self, terms: list[Any], frame: pd.DataFrame, data: Data) -> tuple[tuple[str, ...], Array]:
        import formulaic

        if not terms:
            return (), np.empty((0, data.n))
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                found = formulaic.Formula(terms, _ordering="none").get_model_matrix(
                    frame, context=self._context, na_action="ignore", output="numpy"
                )
        except (
            formulaic.errors.FormulaicError,
            formulaic.errors.DataMismatchWarning,
            ValueError,
            TypeError,
        ) as error:
            raise InputError(f"Cannot evaluate the formula on the data: {error}") from error
        names = tuple(found.model_spec.column_names)
        values = np.ascontiguousarray(to_floats(np.asarray(found).T, "A term of the formula"))
        for name, column in zip(names, values):
            if not np.isfinite(column).all():
                at = int(np.argmin(np.isfinite(column)))
                raise InputError(
                    f"The term {name!r} is {column[at]} at row {data.label(at)!r}. Change it, or leave such rows out."
                )
        return names, values


_BUILT_IN = ("float", "int", "bool", "str")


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


def _column(data: Data, name: str, uses: set[str]) -> Any:
    if name not in data:
        raise unknown("column", name, data)
    raw = data.raw(name)
    if np.ndim(raw) != 1:
        raise InputError(
            f"Column {name!r} has shape {np.shape(raw)}. A formula takes one value for each row."
        )
    if uses == {"labels"}:
        return _categories(raw)
    distinct = raw.categories if isinstance(raw, pd.Categorical) else () if raw.dtype.kind in "biuf" else raw
    if not len(distinct) or not _is_text(pd.unique(np.asarray(distinct, dtype=object).astype(str)), distinct):
        return data[name]
    if isinstance(raw, pd.Categorical) or "bare" not in uses:
        return _categories(raw) if "bare" in uses else np.asarray(raw, dtype=object)
    raise InputError(
        f"Column {name!r} holds text, {raw[0]!r}, at row {data.label(0)!r}. For a dummy for each value, write "
        f"C({name}) in the formula. Otherwise convert it to numbers."
    )


def _is_text(spellings: Any, values: Iterable[Any]) -> bool:
    """Whether these are labels, and not numbers stored as text or with a stray word among them."""
    return all(isinstance(each, str) for each in values) and bool(
        pd.to_numeric(pd.Series(spellings), errors="coerce").isna().all()
    )


def _categories(raw: Any) -> pd.Categorical:
    """The levels that occur, named alike whether whole numbers are stored as integers, floats or objects."""
    found = (
        raw if isinstance(raw, pd.Categorical) else pd.Categorical(np.asarray(raw))
    ).remove_unused_categories()
    levels = found.categories.tolist()
    whole = all(isinstance(each, float) and each.is_integer() for each in levels)
    return found.rename_categories([int(each) for each in levels]) if whole else found


def _require_small(terms: list[Any], frame: pd.DataFrame) -> None:
    """Refuse more dummies than can be held, before they are made."""

    def width(factor: Any) -> int:
        inner = re.match(r"C\(\s*`?([^`,()]+?)`?\s*[,)]", factor.expr)
        if inner and inner[1] in frame:
            return int(frame[inner[1]].nunique())
        return len(getattr(frame[factor.expr].dtype, "categories", "1")) if factor.expr in frame else 1

    widths = {
        str(term): int(np.prod([width(factor) for factor in term.factors], dtype=float)) for term in terms
    }
    total = sum(widths.values())
    if total > MAX_COLUMNS or total * len(frame) > MAX_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The formula makes {total:,} columns of {len(frame):,} rows, {widths[widest]:,} of them for "
            f"{widest!r}. The limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} numbers. Use fewer terms or "
            "levels, or subtract the groups' means from the data first."
        )

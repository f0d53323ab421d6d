"""Which declarations make sense, and which critical value is an upper bound for each."""

from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.data import to_floats
from optmi.inputs.limits import MAX_EXACT_ROWS, MAX_SUPPORT
from optmi.transport.declaration.rules import Declaration, Rules, Sets


def parse_support(given: Any, width: int) -> Array:
    shape = "numbers" if width == 1 else f"tuples of {width} numbers, one for each outcome column"
    try:
        listed = np.array(sorted(given) if isinstance(given, set | frozenset) else list(given))
    except (TypeError, ValueError):
        raise InputError(f"support must be a list of {shape}.") from None
    values = to_floats(listed, "support")
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[1:] != (width,) or not len(values) or not np.isfinite(values).all():
        raise InputError(f"support must be a list of finite {shape}.")
    if len(values) > MAX_SUPPORT:
        raise InputError(
            f"support has {len(values):,} outcomes, past the limit of {MAX_SUPPORT}. Merge some."
        )
    return np.unique(values, axis=0)


def check_combination(d: Declaration, invertible: bool) -> None:
    """Refuse a declaration that is contradictory, or for which no upper bound on (2.11) is known."""
    own, finite = callable(d.discrepancy), d.finite
    if d.predict:
        _check_predict(d)
    if finite and d.interval:
        raise InputError("Declare interval or support, not both.")
    if not finite and (d.allowed or d.masses):
        raise InputError("allowed and masses need support, the list of possible outcomes.")
    if finite and not (d.predict or d.allowed or d.masses or d.latent_bounds or own):
        raise InputError(
            "Say which outcomes the model allows, with allowed, masses, latent_bounds or your own discrepancy."
        )
    if not (finite or d.interval or d.latent_bounds or own):
        raise InputError(
            "Say what the model predicts, with interval, with predict, or with support and allowed."
        )
    if d.law is None and (d.allowed or not d.masses):
        raise InputError("Declare latent, as in latent=scipy.stats.norm().")
    if d.interval and len(d.sample.outcomes) > 1:
        raise InputError("interval is for one outcome column. Use latent_bounds.")
    if d.convex and not d.interval:
        raise InputError("convex=True is for a model that declares interval. Remove it.")
    if d.masses and d.discrepancy != "oty":
        raise InputError(
            "Exact masses leave no latent points to measure from. Use discrepancy='oty', or remove masses."
        )
    if d.in_latent_space and not invertible:
        raise InputError(
            "OTW and OTE need the latents that explain an outcome, as a box. Declare latent_bounds, or use "
            "discrepancy='oty'."
        )
    if not (finite or d.interval or d.in_latent_space):
        raise InputError(
            "No valid critical value is known for this model: the relaxation needs interval, support or predict, "
            "and the parameter-free one needs latent_bounds with discrepancy='otw' or 'ote'. Declare one of these."
        )
    if own and d.interval and not d.convex:
        raise InputError(
            "No valid critical value is known for an interval with your own discrepancy: the relaxation holds only "
            "if every cost is convex in the outcome, and the parameter-free one only for OTW and OTE. Pass "
            "convex=True if yours is, or use one of 'otw', 'ote' and 'oty'."
        )
    if d.in_latent_space and not (np.isfinite(d.units) & (d.units > 0)).all():
        raise InputError(
            "OTW divides by the latent's variance, which is 0 or not finite. Use discrepancy='ote'."
        )


def _check_predict(d: Declaration) -> None:
    for name in ("interval", "support", "allowed", "masses", "latent_bounds"):
        if getattr(d, name) is not None:
            raise InputError(f"Declare predict or {name}, not both.")
    if d.in_latent_space:
        raise InputError(
            "OTW and OTE need the latents that explain an outcome, which predict does not give. Use "
            "discrepancy='oty' or your own."
        )


def _try_predict(rules: Rules, latents: Array) -> None:
    """On one sample, and then on two at once, as the draws will."""
    (prediction,) = rules.predictions([latents])
    rules.sample.limit_costs(int(prediction.choices.max()))
    try:
        rules.predictions([latents, latents])
    except (ValueError, IndexError) as error:
        raise InputError(
            f"predict works on the data's {len(latents):,} rows, but fails on two copies of them: {error} "
            "Several draws are stacked in one call. Read every column from x, and the number of rows from u."
        ) from error


def check_outcomes(rules: Rules) -> Sets | None:
    """Try the user's functions once, and find each row's outcome in the support."""
    declared, sample = rules.declared, rules.sample
    if declared.law is not None:
        middle = declared.law.from_normal(np.full((sample.n, declared.law.dim), 0.1))
        if declared.in_latent_space:
            _ = rules.correlation
        if declared.predict is not None:
            _try_predict(rules, middle)
        elif declared.interval is not None:
            rules.interval(rules.moved(middle))
        elif declared.support is None:
            rules.latent_bounds(sample.y)
        elif declared.masses is None:
            rules.sets(middle)
    if declared.support is None:
        return None
    outcomes = np.column_stack([(sample.y == each).all(axis=1) for each in declared.support])
    possible, remedy = outcomes.any(axis=1), "add the outcome to support"
    if possible.all() and declared.masses is not None:
        sets, _ = rules.masses()
        possible, remedy = outcomes[:, sets.any(axis=0)].any(axis=1), "add a set that holds it to masses"
    if not possible.all():
        row = int(np.argmin(possible))
        shown = ", ".join(f"{name} = {value:.15g}" for name, value in zip(sample.outcomes, sample.y[row]))
        raise InputError(
            f"Row {sample.labels[row]!r} has {shown}, an outcome that the model can never produce. "
            f"Correct the row, or {remedy}."
        )
    return outcomes


def valid_critical(declared: Declaration, asked: str) -> tuple[str, tuple[str, ...]]:
    """The critical value that is valid for this model, with a note if it is not the one asked for."""
    if asked == "parameter-free" and not declared.in_latent_space:
        raise InputError(
            "The parameter-free critical value is an upper bound only for OTW and OTE, not for OTY, exact masses "
            "or your own discrepancy. Use critical='relaxation'."
        )
    if asked == "exact":
        if not declared.finite:
            raise InputError("critical='exact' needs finitely many outcomes. Use critical='relaxation'.")
        merged = declared.merges
        size = max(len(group.first if merged else group.rows) for group in declared.sample.groups)
        if size > MAX_EXACT_ROWS:
            what = "distinct values of the covariates" if merged else "rows"
            raise InputError(
                f"critical='exact' takes at most {MAX_EXACT_ROWS} {what}"
                f" in a group, and one has {size:,}. Use critical='relaxation'."
            )
    relaxation_holds = declared.finite or declared.convex or not declared.in_latent_space
    if asked == "relaxation" and not relaxation_holds:
        why = "the cost is not declared convex" if declared.interval else "the model declares no interval"
        return "parameter-free", (
            f"The relaxation could be too low, as {why}. The parameter-free critical value replaces it, and keeps "
            "the level.",
        )
    return asked, ()

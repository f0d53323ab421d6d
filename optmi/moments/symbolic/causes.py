"""Why a function that runs on numbers failed on symbols, and what to write in its place."""

import re
import traceback
from types import FrameType

from optmi.moments.tape import Untraceable

_LIBRARIES = ("scipy", "numpy", "pandas")
_OUR_RULES = {"optmi.moments.symbolic.distributions", "optmi.moments.symbolic.special_rules"}
_MANUAL = "The manual's page on moment functions lists what traces."
_NO_LOOP = re.compile(r"ufunc '(\w+)' not supported for the input types|no callable (\w+) method")
_NAMED_REMEDIES = {
    "multivariate_normal": "For two dimensions, use optmi.math.bivariate_normal_cdf.",
    **dict.fromkeys(
        ("_new_distributions", "_distribution_infrastructure"),
        "Use the classic distributions, such as scipy.stats.norm and logistic.",
    ),
    "scipy.integrate": "Write the integral as a sum over fixed nodes, such as Gauss-Hermite's.",
    "scipy.optimize": "If a fixed number of steps is accurate enough, write them out as a loop.",
}


def explained(error: Exception, known: set[str]) -> Untraceable:
    """The cause of an error that tracing raised. ``known`` names the ufuncs that have a rule."""
    frames = list(traceback.walk_tb(error.__traceback__))
    theirs = [at for at, (frame, _) in enumerate(frames) if _package(frame) not in (*_LIBRARIES, "optmi")]
    called = [frame for frame, _ in frames[theirs[-1] + 1 :]] if theirs else []
    found = _in_library(called) or _of_error(error, known)
    if theirs:
        frame, line = frames[theirs[-1]]
        found.place = f"line {line}, in {frame.f_code.co_name}"
    return found


def _in_library(called: list[FrameType]) -> Untraceable | None:
    """What SciPy does to its arguments is not the user's doing, so the cause is the call itself."""
    modules = [_module(frame) for frame in called]
    if not called or _package(called[0]) != "scipy":
        return None
    if _OUR_RULES.intersection(modules):
        return None
    name = called[0].f_code.co_qualname
    public = ".".join(modules[0].split(".")[:2])
    remedy = next((text for key, text in _NAMED_REMEDIES.items() if key in f"{modules[0]} {name}"), _MANUAL)
    shown = name.split(".<locals>")[0].replace("_gen.", ".").replace("_frozen.", ".")
    what = "a function" if shown.startswith("_") else shown
    return Untraceable(f"it passes theta to {what} of {public}, which needs plain numbers", remedy)


def _of_error(error: Exception, known: set[str]) -> Untraceable:
    for each in (error, error.__cause__):
        if isinstance(each, Untraceable) and "setting an array element" not in str(error):
            return each
    if "setting an array element" in str(error) or "Cannot cast" in str(error):
        return stored()
    if match := _NO_LOOP.search(str(error)):
        name = match[1] or match[2]
        if name not in known:
            return no_rule(name)
        return Untraceable(
            f"it applies {name} to an array of objects, which X.dot(b), X @ list and DataFrame @ b make",
            f"Put np.array(...) around the argument of {name}.",
        )
    return Untraceable(f"it needs plain numbers ({type(error).__name__}: {str(error)[:160]})", _MANUAL)


def no_rule(name: str) -> Untraceable:
    return Untraceable(f"it applies {name} to theta, which has no expression here", _MANUAL)


def stored() -> Untraceable:
    return Untraceable(
        "it stores theta in an array of plain numbers",
        "Collect the columns in a list or a dict, or join them with np.column_stack.",
    )


def branches() -> Untraceable:
    return Untraceable(
        "it compares or branches on theta",
        "Write a kink with np.maximum, np.minimum, np.clip or abs. If it is written so, put np.array(...) around "
        "an argument made by X @ list. A jump, such as an indicator of theta, "
        "traces only if it is smoothed, as by scipy.special.ndtr(gap / bandwidth).",
    )


def jumps(name: str = "// or %") -> Untraceable:
    return Untraceable(
        f"it applies {name} to theta, which jumps", "A jump traces only if it is smoothed, as by np.tanh."
    )


def converts() -> Untraceable:
    return Untraceable(
        "it converts theta to a plain number",
        "Leave out float() and int(), and use NumPy's functions in place of the math module's.",
    )


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _package(frame: FrameType) -> str:
    return _module(frame).partition(".")[0]

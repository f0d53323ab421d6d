"""Models as .lp, .mps and .nl files that stand alone and map back to the user's names."""

import io
import json
import logging
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.repn.plugins.nl_writer import NLWriter

from optmi.errors import InputError, OptmiError
from optmi.inputs.files import replacing
from optmi.solvers.files.written import Written, prepare
from optmi.solvers.reading import linear
from optmi.solvers.reading.layout import label
from optmi.solvers.reading.restated import Restated, with_objective_unit

_COMMENT = 500  # characters on a line: CBC and SCIP fail on a much longer one
_KEYWORDS = {
    "min", "max", "minimize", "maximize", "minimum", "maximum", "st", "subject", "such", "end", "free", "bound",
    "bounds", "bin", "binary", "binaries", "gen", "general", "generals", "semi", "semis", "sos", "integer",
    "integers", "name", "rows", "columns", "rhs", "ranges",
}  # fmt: skip


def write(model: Any, destination: Any) -> Written:
    """Write a model, and return full names by label. A failure leaves an existing file as it was."""
    if not isinstance(destination, str | os.PathLike):
        raise InputError(f"write takes a path that ends in .lp, .mps or .nl, not {destination!r}.")
    path = Path(destination).expanduser()
    ending, kind = path.suffix.lower(), linear.kind(model)
    if ending not in (".lp", ".mps", ".nl"):
        raise InputError(f"Cannot tell the format of {str(path)!r}. End the name in .lp, .mps or .nl.")
    if kind in ("NLP", "MINLP") and ending != ".nl":
        raise InputError(f"This model is non-linear, which {ending} cannot hold. Write it as .nl.")
    try:
        with replacing(path) as draft, LoggingIntercept(None, "pyomo", logging.CRITICAL):
            names = _write_copy(model, draft, quadratic=kind in ("QP", "MIQP"))
    except OptmiError:
        raise
    except (ValueError, RuntimeError, InfeasibleConstraintException) as error:
        raise InputError(f"Pyomo cannot write this model as {ending}: {error}") from error
    return names


def _write_copy(model: Any, path: Path, *, quadratic: bool) -> Written:
    copy = Restated(with_objective_unit(model))
    factor = prepare(copy, path.suffix, quadratic)
    names, body = _nl(copy.model) if path.suffix == ".nl" else _matrix(copy.model, path)
    labels = {name: safe for safe, name in names.items()}
    stand_ins = {
        labels[label(each.scaled)]: (label(each.variable), each.origin, each.unit)
        for each in copy.stand_ins.values()
        if label(each.scaled) in labels
    }
    written = Written(names, factor, stand_ins)
    if path.suffix == ".nl":  # the format has comments only at the ends of lines
        first, rest = body.split("\n", 1)
        text = " ".join([first, *written.notes]) + "\n" + rest
    else:
        legend = [*written.notes, *(f"{safe} is {json.dumps(name)}" for safe, name in names.items())]
        mark = "*" if path.suffix == ".mps" else "\\"
        parts = (line[at : at + _COMMENT] for line in legend for at in range(0, len(line), _COMMENT))
        text = "".join(f"{mark} {part}\n" for part in parts) + body
    path.write_text(text, encoding="ascii", errors="replace")
    return written


def _matrix(model: Any, path: Path) -> tuple[dict[str, str], str]:
    """LP and MPS allow few characters in a name, so each gets a safe label, explained in a comment."""
    labels: dict[int, str] = {}
    names: dict[str, str] = {}

    def labeler(member: Any) -> str:
        if id(member) not in labels:
            name = label(member) if member.parent_block() is not None else member.name
            safe = _safe(name)
            while safe in names:
                safe += f"_{len(names)}"
            labels[id(member)], names[safe] = safe, name
        return labels[id(member)]

    options: dict[str, Any] = {"labeler": labeler}
    if path.suffix == ".mps":  # GLPK does not read the OBJSENSE section, which only a maximum needs
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        options["skip_objective_sense"] = objective.is_minimizing()
    model.write(str(path), io_options=options)
    body = path.read_text(encoding="utf-8", errors="replace")
    return names, body.replace(" ^ 2", "^2")  # SCIP takes no spaces in a square


def _safe(name: str) -> str:
    """A label that no reader takes for a number or a keyword."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    safe = re.sub(r"[^A-Za-z0-9_()]", "_", plain.replace("[", "(").replace("]", ")"))[:60]
    misread = not safe[:1].isalpha() or re.match(r"inf|nan|e\d", safe.lower()) or safe.lower() in _KEYWORDS
    return "x_" + safe if misread else safe


def _nl(model: Any) -> tuple[dict[str, str], str]:
    """The format numbers its variables and rows. Each one's name goes in a comment on its line of bounds."""
    text = io.StringIO()
    info = NLWriter().write(model, text, scale_model=False, linear_presolve=False)
    if info.external_function_libraries:
        raise ValueError("it calls an external function, so the file would not stand alone")
    lines, names = text.getvalue().splitlines(), {}
    for header, prefix, members in (("r", "C", info.constraints), ("b", "v", info.variables)):
        first = next((at + 1 for at, line in enumerate(lines) if line.strip() == header), 0)
        for at, member in enumerate(members):
            names[f"{prefix}{at}"] = label(member)
            lines[first + at] += f"\t# {prefix}{at} is {json.dumps(label(member))}"
    return names, "\n".join(lines) + "\n"

"""Solve an exported file with software that knows nothing of optmi."""

import importlib.util
import re
import subprocess
from pathlib import Path

import highspy


def highs(path):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("mip_rel_gap", 0.0)
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue()


def glpk(path):
    out = path.with_suffix(".glpk")
    flag = "--lp" if path.suffix == ".lp" else "--freemps"
    subprocess.run(["glpsol", flag, str(path), "-w", str(out)], check=True, capture_output=True)
    assert "OPTIMAL" in out.read_text()
    return float(re.search(r"^s .* (\S+)$", out.read_text(), re.M)[1])


def pounce(path):
    program = Path(importlib.util.find_spec("pounce").origin).parent / "bin" / "pounce"
    done = subprocess.run(
        [program, str(path), "tol=1e-9", "solver_selection=nlp"], capture_output=True, text=True
    )
    assert re.search("Optimal Solution Found|Acceptable Level", done.stdout), (
        done.stdout[-1500:] + done.stderr
    )
    sign = -1 if re.search(r"^O0 1", path.read_text(), re.M) else 1  # its log shows a maximum negated
    return sign * float(re.search(r"^Objective\.+:\s+\S+\s+(\S+)", done.stdout, re.M)[1])


def objective(formulation, folder):
    """Write a formulation in the plainest format that holds it, and solve the file."""
    path = folder / ("model.nl" if formulation.kind == "NLP" else "model.lp")
    factor = formulation.write(path).objective_factor
    return (pounce(path) if path.suffix == ".nl" else highs(path)) / factor

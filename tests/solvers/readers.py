"""Other people's programs, run on a file with their default tolerances. Each gives its objective and its columns."""

import re
import struct
import subprocess

import highspy


def _run(command, path):
    done = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-1500:] + done.stderr
    return done.stdout + done.stderr


def highs(path):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue(), dict(zip(solver.getLp().col_names_, solver.getSolution().col_value))


def cbc(path):
    """Its text has the labels but few digits, so the numbers come from its binary file."""
    said = _run(
        ["cbc", path.name, "solve", "printing", "all", "solution", "text", "saveSolution", "binary"], path
    )
    status, *lines = (path.parent / "text").read_text().splitlines()
    assert status.startswith("Optimal") and "###" not in said, said
    binary = (path.parent / "binary").read_bytes()
    rows, columns = struct.unpack_from("ii", binary)
    values = struct.unpack_from(f"{columns}d", binary, 16 + 16 * rows)
    return float(status.split()[-1]), dict(
        zip((line.split()[-3] for line in lines[rows:]), values, strict=True)
    )


def glpsol(path):
    flag = "--lp" if path.suffix == ".lp" else "--freemps"
    said = _run(["glpsol", flag, path.name, "--wglp", "problem", "-w", "solution"], path)
    solution = (path.parent / "solution").read_text()
    assert re.search(r"Status: +(INTEGER )?OPTIMAL", solution), said
    labels = re.findall(r"^n j \d+ (\S+)", (path.parent / "problem").read_text(), re.M)
    values = map(float, re.findall(r"^j \d+ (?:[a-z] )?(\S+)", solution, re.M))
    return float(re.search(r"^s .* (\S+)$", solution, re.M)[1]), dict(zip(labels, values, strict=True))


def ipopt(path):
    """By default it relaxes a bound by 1e-8, which a slope in calendar years makes large."""
    said = _run(["ipopt", path.name, "-AMPL", "bound_relax_factor=1e-10"], path)
    assert "Optimal Solution Found" in said, said[-1500:]
    text = path.read_text()
    count, sign = int(text.splitlines()[1].split()[0]), -1 if re.search(r"^O0 1", text, re.M) else 1
    values = path.with_suffix(".sol").read_text().split("\nobjno")[0].split()[-count:]
    logged = float(re.search(r"^Objective\.+:\s+\S+\s+(\S+)", said, re.M)[1])  # a maximum is logged negated
    return sign * logged, {f"v{at}": float(value) for at, value in enumerate(values)}


def scip(path):
    """It searches globally, and to prove the last digits can take for ever."""
    limits = "set limits gap 1e-6 set limits absgap 1e-7 set limits totalnodes 1 set write printzeros TRUE"
    said = _run(["scip", "-c", f"{limits} read {path.name} optimize write solution solution quit"], path)
    assert "error" not in said.lower().replace("evalerror", ""), said[-1500:]
    _, objective, *lines = (path.parent / "solution").read_text().splitlines()
    columns = {line.split()[0]: float(line.split()[1]) for line in lines}
    if path.suffix == ".nl":
        columns = {re.sub(r"^[xbi](?=\d)", "v", label): value for label, value in columns.items()}
    return float(objective.split()[-1]), columns


MATRIX = (".lp", ".mps")
TAKES = {
    highs: (MATRIX, {"LP", "MILP", "QP"}),
    cbc: (MATRIX, {"LP", "MILP"}),
    glpsol: (MATRIX, {"LP", "MILP"}),
    ipopt: ((".nl",), {"LP", "QP", "NLP"}),
    scip: ((*MATRIX, ".nl"), {"LP", "MILP", "QP", "NLP"}),
}


def endings(reader, kind):
    """The formats in which a program takes a class of model."""
    formats, kinds = TAKES[reader]
    return [each for each in formats if kind in kinds and (kind != "NLP" or each == ".nl")]

"""Results side by side, and LaTeX that a real pdflatex compiles."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import optmi
from optmi.inputs.named import Named
from optmi.results import latex
from optmi.results.projection import End
from tests.results.every_kind import KINDS, NAME, results


def projection(ends, alpha=0.05, **flags):
    pairs = {
        name: pair and (End(pair[0], Named()), End(pair[1], Named(), **flags)) for name, pair in ends.items()
    }
    return optmi.Projection("SPUR2", alpha, pairs)


@pytest.fixture(scope="module")
def ols():
    """The slope is 2, and the residuals are 1 and -1 at each x."""
    x = np.repeat([-1.0, 1], 50)
    data = {"x": x, "y": 2 * x + np.tile([1, -1], 50)}
    return optmi.GMM.from_formula("y ~ 1 + x", data).fit(cov_type="mr")


def test_an_estimate_stands_above_its_interval_beside_a_set(ols):
    bounds = projection({"slope": (-1.23456, np.inf), "other": (0.5, 12.0)}, 0.1)
    table = optmi.table({"SPUR2": bounds, "OLS": ols}, 2, {"slope": "Slope", "x": "Slope"}).parts[0]
    assert list(table.itertuples(name=None))[:7] == [
        ("Slope", "", "2.00"),
        ("", "[-1.23, inf)", "[1.80, 2.20]"),
        ("other", "[0.50, 12.00]", ""),
        ("Intercept", "", "0.00"),
        ("", "", "[-0.20, 0.20]"),
        ("Method", "SPUR2", "OLS"),
        ("Confidence level", "90%", "95%"),
    ]
    assert optmi.table(ols, rows="x", intervals=False).parts[0].iloc[:2, 0].tolist() == ["2.000", "(0.100)"]


def test_an_empty_set_a_tiny_row_and_an_end_that_needs_care():
    doubtful = replace(projection({"a": (1e-7, 2.5e-7)}, searches_disagree=True), notes=("Mind this.",))
    summary = optmi.table([doubtful, projection({"a": None})])
    assert summary.parts[0].loc["a"].tolist() == ["[1.00e-07, 2.50e-07†]", "empty"]
    assert "† Too few searches" in summary.parts[1] and summary.parts[2] == "(1): Mind this."
    assert r"2.50$\times10^{-7}$$^\dagger$" in summary.as_latex()


def test_curves_share_their_bounds():
    curves = [
        optmi.models.event_study([0.1, 1], np.zeros((2, 2)), 1, restriction=each).curve([0, 0.5], method="cc")
        for each in ("relative-magnitudes", "smoothness")
    ]
    assert optmi.table(curves).parts[0].index.name == "bound"
    assert optmi.table(curves, 2).parts[0].loc["0.5"].tolist() == ["[0.95, 1.05]", "[0.60, 1.60]"]


@pytest.mark.parametrize(
    ("given", "options", "said"),
    [
        ([], {}, "at least one"),
        ([projection({"a": (0.0, 1.0)}), projection({"b": (0.0, 1.0)})], {}, "share no row.*labels="),
        ([optmi.models.event_study([0.1, 1], np.eye(2), 1)], {}, r"EventStudy.*project\(\)"),
        (pd.DataFrame({"lower": [1]}), {}, "is a DataFrame"),
        (projection({"a": (0.0, 1.0)}), {"rows": ["A"]}, "Did you mean 'a'"),
        (projection({"a": (0.0, 1.0)}), {"digits": -1}, "digits"),
        (projection({"a": (0.0, 1.0)}), {"labels": ["A"]}, "labels must map"),
        (projection({"a": (0.0, 1.0), "b": (0.0, 1.0)}), {"labels": {"a": "b"}}, "Two rows"),
    ],
)
def test_a_bad_table(given, options, said):
    with pytest.raises(optmi.InputError, match=said):
        optmi.table(given, **options)


@pytest.mark.parametrize("options", [{"label": "a}b"}, {"notes": 1}, {"digits": 0.5}])
def test_bad_options_of_latex(options):
    with pytest.raises(optmi.InputError, match=next(iter(options))):
        optmi.Summary("A").as_latex(**options)


@pytest.mark.parametrize(
    ("note", "printed"),
    [
        ("Solves: 7,200,144 by vertices; none failed.", ""),
        ("The set has gaps: see .region.pieces.", "The set has gaps."),
        ("The weight is not centred. Use center=True.", "The weight is not centred."),
        ("The searches disagree. More starts= make that less likely.", "The searches disagree."),
        ("Some are open. prove=True tries harder to prove the ends.", "Some are open."),
        ("Its errors are then invalid: use the default.", "Its errors are then invalid."),
        ("'C(x, base=2)' rests on one cluster.", "'C(x, base=2)' rests on one cluster."),
    ],
)
def test_a_reader_gets_the_facts_of_a_note_and_no_advice(note, printed):
    assert latex.for_readers(note) == printed
    assert latex.prose(note) in optmi.Summary("A user's own note stays whole", [note]).as_latex()


def test_the_notes_are_the_results_or_the_users_or_none():
    summary = replace(projection({"a": (0.0, 1.0)}), notes=("It is so. Use seed=1.",)).summary()
    assert "It is so.}" in summary.as_latex("A") and "Notes" not in summary.as_latex("A", notes=False)
    assert r"5\% of $n$" not in summary.as_latex(notes="5% of $n$")
    own = summary.as_latex("$M$", "tab:m", "$n$", labels={"a": r"$\beta$"}, escape=False)
    assert r"\caption{$M$}\label{tab:m}" in own and "\n$\\beta$ & " in own and "It is so" not in own
    assert "is empty" in projection({"a": None}).summary().as_latex(notes=False)


def compiled(body, folder, installed):
    """Each word of the PDF with its left and right edges, and the log."""
    installed("pdflatex")
    installed("pdftotext")
    (folder / "paper.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper"],
        cwd=folder,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert not run.returncode, run.stdout.decode(errors="replace")[-1500:]
    page = subprocess.check_output(["pdftotext", "-bbox", "paper.pdf", "-"], cwd=folder).decode()
    words = re.findall(r'xMin="([\d.]+)".*xMax="([\d.]+)".*>(.*)</word>', page)
    return [(word, float(left), float(right)) for left, right, word in words]


@pytest.mark.slow
def test_every_kind_of_table_compiles(tmp_path, installed):
    every = results()
    summaries = [every[kind].summary() for kind in KINDS]
    summaries += [optmi.table(each) for each in every.values() if hasattr(each, "conf_int")]
    summaries += [optmi.compare_fits({NAME: every["GMMFit"], "θ ≥ λ": every["GMMBootstrap"]}, intervals=True)]
    summaries += [optmi.table(projection({"a": (-np.inf, 1.0)}, searches_disagree=True, on_boundary=True))]
    body = [each.as_latex() + each.as_latex(NAME, f"tab:{at}") for at, each in enumerate(summaries)]
    words = [word for word, _, _ in compiled("\\clearpage\n".join(body), tmp_path, installed)]
    assert words.count("Table") == len(summaries) and "Solves:" not in words


@pytest.mark.slow
def test_the_decimal_points_line_up_on_the_page(tmp_path, installed):
    """Each number has two decimals, so their right edges tell."""
    cells = {"a": [-1234.5, 0.25, 10.0], "b": ["[-10.11, 3.22]", "[0.33, 144.44]", "[-5.55, -4.66]"]}
    words = compiled(
        optmi.Summary("T", [pd.DataFrame(cells, list("xyz"))]).as_latex(digits=2), tmp_path, installed
    )
    for endings in ((".50", ".25", ".00"), (".11,", ".33,", ".55,"), (".22]", ".44]", ".66]")):
        edges = [right for word, _, right in words if word.endswith(endings)]
        assert len(edges) == 3 and np.ptp(edges) < 0.05


@pytest.mark.slow
def test_long_names_of_methods_do_not_push_a_table_off_the_page(tmp_path, installed):
    facts = [replace(projection({"a": (0.0, 1.0)}), method="Misspecification-robust bootstrap")] * 3
    compiled(optmi.table(facts).as_latex("Wide"), tmp_path, installed)
    assert "Overfull" not in (tmp_path / "paper.log").read_text(errors="replace")


def test_a_bound_that_the_earlier_periods_reject_is_marked():
    study = optmi.models.event_study([1.0, 0.0, 2.0], 0.01 * np.eye(3), 2, restriction="smoothness")
    summary = optmi.table(study.curve([0, 2]))  # the slope changes by 1
    assert ["§" in cell for cell in summary.parts[0].iloc[:2, 0]] == [True, False]
    assert "§ The earlier periods reject" in summary.parts[1]

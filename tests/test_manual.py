"""The code in the README and the manual runs, and prints what the page says.

A ``text`` block after a Python block shows what that prints. A last line of "..." stands for the rest, such as
the count of solves, which depends on the solvers' versions.
"""

import re
from pathlib import Path

import pytest

import optmi

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run -->\n)?```python\n(.*?)```\n(?:\s*```text\n(.*?)```)?", re.S)
PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e-?\d+)?")


def assert_shows(shown, printed):
    """The words are the same, and the numbers nearly so: the least change can round a last decimal the other way."""
    if shown.endswith("\n...\n"):
        shown = shown.removesuffix("...\n")
        printed = "\n".join(printed.splitlines()[: shown.count("\n")])
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for found, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown)):
        decimals = max(len(each.partition(".")[2]) for each in (found, expected))
        last_decimal = 1.01 * 10.0**-decimals if decimals else 0
        assert float(found) == pytest.approx(float(expected), rel=2e-3, abs=max(2e-3, last_decimal)), printed


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if "```python" in page.read_text(encoding="utf-8")
    ],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_a_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for skipped, code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        compiled = compile(code, page.name, "exec")
        if skipped:
            continue
        exec(compiled, names)
        printed = capsys.readouterr().out
        if shown:
            assert_shows(shown, printed)


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: optmi\.(\S+)$", (ROOT / "docs" / "api.md").read_text(), re.M))
    inner = {f"{name}.{each}" for name in ("math", "models") for each in getattr(optmi, name).__all__}
    assert listed == set(optmi.__all__) - {"math", "models"} | inner


def test_the_navigation_lists_every_page():
    """The strict build checks links and anchors, but not this."""
    listed = re.findall(r"^ +- .*: (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.M)
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in (ROOT / "docs").rglob("*.md")]
    assert sorted(listed) == sorted(pages)

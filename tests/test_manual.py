"""The code in the README and the manual runs, and prints what the page says."""

import re
from pathlib import Path

import pytest

import optmi

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- not run -->\n)?```python\n(.*?)```\n(?:\s*```text\n(.*?)```)?", re.S)
PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e-?\d+)?")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text(encoding="utf-8")],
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
            assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
            found, expected = ([float(each) for each in NUMBER.findall(text)] for text in (printed, shown))
            assert found == pytest.approx(expected, rel=2e-3, abs=2e-3)


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: optmi\.(\S+)$", (ROOT / "docs" / "api.md").read_text(), re.M))
    inner = {f"{name}.{each}" for name in ("math", "models") for each in getattr(optmi, name).__all__}
    assert listed == set(optmi.__all__) - {"math", "models"} | inner


def test_the_navigation_lists_every_page():
    """The strict build checks links and anchors, but not this."""
    listed = re.findall(r"^ +- .*: (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.M)
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in (ROOT / "docs").rglob("*.md")]
    assert sorted(listed) == sorted(pages)

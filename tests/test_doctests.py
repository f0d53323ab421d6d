"""The examples in the docstrings run, and print what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def modules_with_examples():
    """optmi/formulations is a link, which some clones lack, so its files are read from the folder itself."""
    files = {path.relative_to(ROOT / "optmi"): path for path in (ROOT / "optmi").rglob("*.py")}
    files |= {path.relative_to(ROOT): path for path in (ROOT / "formulations").rglob("*.py")}
    return sorted(
        ".".join(["optmi", *name.with_suffix("").parts]).removesuffix(".__init__")
        for name, path in files.items()
        if ">>> " in path.read_text(encoding="utf-8")
    )


@pytest.mark.parametrize("name", modules_with_examples())
def test_the_examples_of_a_module(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    outcome = doctest.testmod(module, verbose=False, report=False, optionflags=doctest.ELLIPSIS)
    assert outcome.attempted
    assert not outcome.failed

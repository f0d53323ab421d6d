"""Every result prints in one way, keeps the user's names as text, and cannot be changed."""

import contextlib
import copy
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import optmi
from optmi.results.summary import figure
from tests.results.every_kind import IN_LATEX, KINDS, NAME, NAMELESS, results


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_stays_text_in_every_form_of_a_summary(kind):
    result = results()[kind]
    summary = result.summary()
    assert isinstance(summary, optmi.Summary) and repr(summary) == str(summary)
    assert repr(result) == summary or kind == "AsymptoticTest"  # whose summary takes a simulation

    page = ElementTree.fromstring(result._repr_html_())
    assert {each.tag for each in page.iter()} <= {"div", "h4", "p", "table", "tr", "th", "td"}

    latex = summary.as_latex()
    assert r"\input" not in latex and "Solves" not in latex
    if kind not in NAMELESS:
        assert NAME in "".join(page.itertext()) and IN_LATEX in latex


def spoil(value):
    """Try to change a value in place, as a careless user might."""
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(value, pd.DataFrame | pd.Series):
            value.iloc[:] = value.iloc[::-1].to_numpy()
            value.index = range(100, 100 + len(value))
        elif isinstance(value, np.ndarray):
            value[...] = -7
        elif isinstance(value, dict | list | set):
            value.clear()
    if isinstance(value, dict | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            spoil(each)


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_cannot_be_changed(kind):
    result, before = results()[kind], {}
    printed = repr(result)
    for name in dir(result):
        with contextlib.suppress(optmi.InputError):  # such as a part that this model does not have
            if not name.startswith("_") and not callable(value := getattr(result, name)):
                before[name] = repr(copy.copy(value))
    assert before
    for name in before:
        with pytest.raises(AttributeError):
            setattr(result, name, None)
        with pytest.raises(AttributeError):
            delattr(result, name)
        spoil(getattr(result, name))
    spoil(result.summary().parts)
    if hasattr(result, "conf_int"):
        spoil(result.conf_int())
    assert {name: repr(getattr(result, name)) for name in before} == before and repr(result) == printed


def test_a_summary_in_its_three_forms():
    table = pd.DataFrame({"lower": [-0.5, 1e-5], "n": [1200, 3]}, index=["[a]\nb", "c"])
    summary = optmi.Summary("A & B", ["", table, "5% <level>"])
    assert summary.splitlines() == [
        *("A & B", "=====", ""),
        *("          lower      n", "[a]\\nb  -0.5000  1,200", "c         1e-05      3"),
        *("", "5% <level>"),
    ]
    assert "<tr><th>c</th><td>1e-05</td><td>3</td></tr></table>\n<p>5% &lt;level&gt;</p>" in summary.as_html()
    # A row that began with a bracket would be read as the argument of the line break before it.
    assert "\n{[}a{]} b & $-$0.5000 & 1,200 \\\\\n" in summary.as_latex()


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (-0.0, "0.0000"),
        (0.00012344, "0.0001234"),
        (1e6 + 0.25, "1000000.2500"),
        (np.inf, "inf"),
        (True, "True"),
    ],
)
def test_a_number_keeps_the_digits_that_matter(value, text):
    assert figure(value) == text

"""Every result prints in one way, keeps the user's names as text, and cannot be changed."""

import contextlib
import copy
import inspect
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import optmi
from optmi.results.summary import Result, figure

NAME = "coût <b>&amp; $x_1^{%}\n\\input #2"
IN_LATEX = r"coût \textless{}b\textgreater{}\&amp; \$x\_1\textasciicircum{}\{\%\} \textbackslash{}input \#2"
KINDS = sorted(
    name
    for name in optmi.__all__
    if inspect.isclass(kind := getattr(optmi, name)) and issubclass(kind, Result)
)
KINDS = [*KINDS, "TestResult of transport", "Projection of transport"]
NAMELESS = {"BoundTest", "Efficiency", "BiasVariancePath", "AsymptoticTest"}


@pytest.fixture(scope="module")
def results():
    y, z = np.random.default_rng(0).normal(size=(2, 20))
    data, box = {"y": y, NAME: z}, {NAME: (-3, 3)}

    def moments(w, theta):
        return {NAME: w["y"] - theta[NAME], "other": theta[NAME] - w[NAME] + 0.5}

    bounds = optmi.MomentInequalities(moments, data, box).fit(draws=10)
    gmm = optmi.GMM(moments, data, box).fit(starts=1)
    s, ball = gmm.sensitivity(NAME), optmi.NormBall(pd.DataFrame({NAME: [1.0, 0]}, [NAME, "other"]), 1)
    incomplete = optmi.IncompleteModel(
        {NAME: y[:8]}, box, outcome=NAME, latent=stats.norm(), interval=lambda u, x, t: (t[NAME] + u,) * 2
    ).fit(draws=4)
    study = optmi.models.event_study([0.1, 1], np.eye(2), 1, name=NAME, draws=200)
    found = [
        *(study, study.curve([1]), optmi.LinearInequalities(estimates={NAME: 1}, variance=1, target=1)),
        *(bounds.misspecification(0.2), bounds.test([0], method="gms", alpha=0.2)),
        *(intervals := bounds.project(method="gms", alpha=0.2), intervals.region),
        optmi.AsymptoticTest(pd.DataFrame(np.eye(2), [NAME, "b"], [NAME, "b"]), draws=200),
        *(gmm, gmm.bootstrap(draws=40), gmm.test({NAME: 0})),
        *(s, s.optimal(ball), s.curve(ball, [0, 1]), s.compare({NAME: ball}), s.path(ball)),
        *(s.efficiency(ball), s.j_test(ball), incomplete, incomplete.plan([0])),
    ]
    return {type(each).__name__: each for each in found} | {
        "TestResult of transport": incomplete.test([0], alpha=0.2),
        "Projection of transport": incomplete.project(alpha=0.2, grid=3),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_stays_text_in_every_form_of_a_summary(results, kind):
    result = results[kind]
    summary = result.summary()
    assert isinstance(summary, optmi.Summary) and repr(summary) == str(summary)
    assert repr(result) == summary or kind == "AsymptoticTest"  # whose summary takes a simulation

    page = ElementTree.fromstring(result._repr_html_())
    assert {each.tag for each in page.iter()} <= {"div", "h4", "p", "table", "tr", "th", "td"}

    latex = summary.as_latex()
    bare = re.sub(r"\\[\\&%$#_{}]", "", latex)
    commands = {"textbf", "begin", "end", "hline", "textless", "textgreater", "textbar", "textbackslash"}
    assert set(re.findall(r"\\([a-zA-Z]+)", bare)) <= commands | {"textasciicircum", "textasciitilde"}
    assert not set(bare) & set("$%#_^<>") and bare.count("{") == bare.count("}")
    for columns, rows in re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end", bare, re.DOTALL):
        assert {row.count("&") for row in rows.splitlines() if row not in ("", r"\hline")} == {
            len(columns) - 1
        }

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
def test_a_result_cannot_be_changed(results, kind):
    result, before = results[kind], {}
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
    assert "\n{[}a{]} b & -0.5000 & 1,200 \\\\\n" in summary.as_latex()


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

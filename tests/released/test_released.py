"""Programs that follow a release's manual still run, and give the same results.

Each JSON file here was written by ``record.py``, running that release's code. If a recorded result proves wrong,
correct that one entry, and say why in the commit.
"""

import functools
import json
from pathlib import Path

import pytest

from tests.released.programs import PROGRAMS
from tests.released.record import run
from tests.released.surface import describe_name, public_names

RECORDS = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}
# Other machines and versions of the solvers round differently. Another random stream moves the third digit.
ROUNDING = {"rel": 1e-6, "abs": 1e-9, "nan_ok": True}
# These rest on each draw's A*, whose search stops at a gain of 0.001 standard errors.
FROM_A_STAR = {("misspecified_inequalities", label) for label in ("bounds", "draws", "spur1", "spur2")}
SEARCHED = {"rel": 1e-3, "abs": 1e-3}
INWARD = 0.01  # of an interval's width. An end may move outward, as each is a point that the test accepts.


def recorded(part):
    return [(release, name) for release, record in RECORDS.items() for name in record[part]]


@functools.cache
def today(program):
    return run(PROGRAMS[program])


def by_position_and_keyword(arguments):
    """The arguments that can be passed by position, in order, and the set of the others."""
    named = [each for each in arguments if each != "**options"]
    star = named.index("*") if "*" in named else len(named)
    return named[:star], set(arguments) - set(named[:star]) - {"*"}


def takes_the_same_calls(old, new):
    """Whether ``new`` has each of the old arguments, with its place and default, and only optional ones besides."""
    old_places, old_keywords = by_position_and_keyword(old)
    new_places, new_keywords = by_position_and_keyword(new)
    rest = set(new_places[len(old_places) :]) | new_keywords
    optional = all("=" in each or each.startswith("*") for each in rest - old_keywords)
    return new_places[: len(old_places)] == old_places and old_keywords <= rest and optional


def broken_members(old, new):
    """The members that are gone, have turned from an attribute to a method or back, or refuse an old call."""

    def kept(name):
        if old[name] is None or new[name] is None:
            return old[name] == new[name]
        return takes_the_same_calls(old[name], new[name])

    return {name: (old[name], new.get(name, "gone")) for name in old if name not in new or not kept(name)}


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        ("a b=1 * c=2 d=3", True),
        ("a b=1 e=0 * d=3 c=2 f=0 **options", True),
        ("a b=1 c=2 d=3", True),
        ("a b=1 * c=2", False),
        ("x b=1 * c=2 d=3", False),
        ("a b=5 * c=2 d=3", False),
        ("a e=0 b=1 * c=2 d=3", False),
        ("a * b=1 c=2 d=3", False),
        ("a b=1 * c=2 d=3 e", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(new, allowed):
    assert takes_the_same_calls(["a", "b=1", "*", "c=2", "d=3"], new.split()) == allowed


def test_the_release_is_on_record():
    assert "9b9e8ab" in RECORDS


@pytest.mark.slow
@pytest.mark.parametrize(("release", "page"), recorded("manual"))
def test_the_programs_of_a_page_still_run(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for number, code in RECORDS[release]["manual"][page].items():
        exec(compile(code, f"{page}, block {number}", "exec"), names)


@pytest.mark.parametrize(("release", "name"), recorded("names"))
def test_a_name_keeps_its_arguments_and_members(release, name):
    old, new = RECORDS[release]["names"][name], describe_name(public_names()[name])
    if "call" in old:
        assert takes_the_same_calls(old["call"], new["call"]), f"{old['call']} became {new['call']}"
    assert set(old.get("bases", ())) <= set(new.get("bases", ()))
    assert not broken_members(old.get("members", {}), new.get("members", {}))


@pytest.mark.parametrize(("release", "program"), recorded("programs"))
def test_objects_keep_their_attributes(release, program):
    old, new = RECORDS[release]["programs"][program]["objects"], today(program)["objects"]
    broken = {path: broken_members(members, new.get(path, {})) for path, members in old.items()}
    assert not {path: members for path, members in broken.items() if members}


@pytest.mark.parametrize(("release", "program"), recorded("programs"))
def test_seeded_results_stay(release, program):
    old, new = RECORDS[release]["programs"][program], today(program)
    moved = {
        label: (values, new["values"][label])
        for label, values in old["values"].items()
        if new["values"][label]
        != pytest.approx(values, **(SEARCHED if (program, label) in FROM_A_STAR else ROUNDING))
    }
    for label, (lower, upper) in old["intervals"].items():
        slack = INWARD * (upper - lower)
        new_lower, new_upper = new["intervals"][label]
        if not (new_lower <= lower + slack and new_upper >= upper - slack):
            moved[label] = ([lower, upper], [new_lower, new_upper])
    assert not moved

"""``help()`` is enough to use the library: everything public is documented, and nothing private shows."""

import dataclasses
import functools
import inspect
import pydoc
import re

import pytest

from tests.released.surface import BUILT_INSIDE, constructor, members, public_names

CLASSES = {name: thing for name, thing in public_names().items() if inspect.isclass(thing)}
MODELS = ("GMM", "IncompleteModel", "MomentInequalities", "Sensitivity")
METHODS_WITH_EXAMPLES = (
    "Formulation.write",
    "GMMFit.bootstrap",
    "GMMFit.test",
    "IncompleteFit.project",
    "IncompleteFit.test",
    "InequalityFit.project",
    "InequalityFit.test",
    "Sensitivity.optimal",
)


def everything_public():
    """Each class, function, method and property, by its full name."""
    found = public_names()
    for name, cls in CLASSES.items():
        for member in members(cls):
            thing = getattr(cls, member)
            if inspect.isroutine(thing) or isinstance(thing, property | functools.cached_property):
                found[f"{name}.{member}"] = thing
    return found


PUBLIC = everything_public()


def entries(thing, section):
    """The names that a section of a docstring explains. A class's bases may explain some."""
    documented = thing.__mro__ if inspect.isclass(thing) else [thing]
    text = "\n".join(inspect.getdoc(each) or "" for each in documented)
    bodies = re.findall(rf"^{section}:\n((?:    .*\n|\n)*)", text + "\n", re.M)
    return set(re.findall(r"^    \**(\w+): \S", "".join(bodies), re.M))


def arguments(thing):
    """What a user passes to a function or a class, or reads from a dataclass."""
    if inspect.isclass(thing):
        is_protocol = getattr(thing, "_is_protocol", False)
        thing = None if thing.__name__ in BUILT_INSIDE or is_protocol else constructor(thing)
    if not (inspect.isfunction(thing) or inspect.ismethod(thing)):
        return set()
    return {name for name in inspect.signature(thing).parameters if name[0] != "_"} - {"self", "cls"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_explains_each_argument_and_no_other(name):
    thing = PUBLIC[name]
    text = thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)
    assert text and not text.startswith(f"{name.rpartition('.')[2]}("), "It has no docstring of its own."
    explained = entries(thing, "Args")
    assert explained <= arguments(thing)
    if dataclasses.is_dataclass(thing):
        explained |= entries(thing, "Attributes")
    assert not arguments(thing) - explained


@pytest.mark.parametrize("name", [*MODELS, *METHODS_WITH_EXAMPLES])
def test_a_main_entry_has_an_example(name):
    assert ">>> " in inspect.getdoc(PUBLIC[f"optmi.{name}"]).partition("\nExamples:\n")[2]


@pytest.mark.parametrize("name", [name for name, cls in CLASSES.items() if dataclasses.is_dataclass(cls)])
def test_help_shows_no_private_field(name):
    private = {field.name for field in dataclasses.fields(CLASSES[name]) if field.name.startswith("_")}
    assert not private & set(re.findall(r"\w+", pydoc.plain(pydoc.render_doc(CLASSES[name]))))

"""``help()`` is enough to use the library: everything public is documented."""

import dataclasses
import functools
import inspect
import re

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


def test_everything_has_a_docstring_of_its_own():
    def lacks_one(name, thing):
        text = thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)
        return not text or text.startswith(f"{name.rpartition('.')[2]}(")

    assert not [name for name, thing in PUBLIC.items() if lacks_one(name, thing)]


def test_a_docstring_explains_each_argument_and_no_other():
    def wrong(thing):
        explained, taken = entries(thing, "Args"), arguments(thing)
        fields = entries(thing, "Attributes") if dataclasses.is_dataclass(thing) else set()
        return (explained - taken) | (taken - explained - fields)

    assert not {name: found for name, thing in PUBLIC.items() if (found := wrong(thing))}


def test_each_main_entry_has_an_example():
    texts = {name: inspect.getdoc(PUBLIC[f"optmi.{name}"]) for name in (*MODELS, *METHODS_WITH_EXAMPLES)}
    assert not [name for name, text in texts.items() if ">>> " not in text.partition("\nExamples:\n")[2]]


def test_help_opens_with_the_arguments_of_a_model_and_with_none_for_a_result():
    assert "jacobian" in inspect.signature(CLASSES["optmi.Sensitivity"]).parameters
    assert not inspect.signature(CLASSES["optmi.Projection"]).parameters

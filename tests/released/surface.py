"""Describes what a user can see of optmi as plain data, which can be recorded and compared."""

import inspect

import numpy as np
import pandas as pd

import optmi

# A model's ``fit`` or a fit's ``bootstrap`` builds these from internal objects, so no user calls the class.
BUILT_INSIDE = {"BoundsFit", "GMMBootstrap", "GMMFit", "IncompleteFit", "InequalityFit"}


def public_names():
    """Each public class and function, by its full name."""
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (optmi, optmi.math, optmi.models)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }


def describe_name(thing):
    """How a class or a function is called, and a class's members and public bases."""
    if not inspect.isclass(thing):
        return {"call": arguments(thing)}
    public = public_names().values()
    bases = [base.__name__ for base in thing.__mro__[1:] if base in public or base.__module__ == "builtins"]
    described = {"bases": bases, "members": members(thing)}
    if thing.__name__ not in BUILT_INSIDE and constructor(thing):
        described["call"] = arguments(constructor(thing))[1:]
    return described


def constructor(cls):
    return next((each for each in (cls.__init__, cls.__new__) if inspect.isfunction(each)), None)


def arguments(function):
    """Each public argument as "name", "name=default", "*args" or "**options". "*" precedes the keyword-only."""
    found = []
    for each in inspect.signature(function).parameters.values():
        if each.name.startswith("_"):
            continue
        if each.kind is each.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        if each.kind is each.VAR_POSITIONAL:
            found += ["*args", "*"]
        elif each.kind is each.VAR_KEYWORD:
            found.append("**options")
        else:
            found.append(each.name if each.default is each.empty else f"{each.name}={each.default!r}")
    return found


def members(thing):
    """The public members that optmi gives a class or an object: a method's arguments, and None for the rest."""
    cls = thing if inspect.isclass(thing) else type(thing)
    inherited = {name for base in cls.__mro__ if base.__module__ == "builtins" for name in dir(base)}
    found = {}
    for name in dir(thing):
        if name.startswith("_") or name in inherited:
            continue
        member = getattr(cls, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        found[name] = [each for each in arguments(member) if each != "self"] if is_method else None
    return found


class Seen:
    """What a program saw.

    Attributes:
        objects: The members of each object that the program reached, and the columns of each table.
        values: Results that no search decides.
        intervals: The lower and upper ends that a search found.
    """

    def __init__(self):
        self.objects, self.values, self.intervals = {}, {}, {}
        self._visited = []

    def look_at(self, path, thing):
        """Note an object's members, and those of the objects and tables that its attributes hold."""
        if isinstance(thing, pd.DataFrame):
            self.objects[path] = dict.fromkeys(map(str, thing.columns))
        elif type(thing).__module__.startswith("optmi") and not any(thing is each for each in self._visited):
            self._visited.append(thing)
            self.objects[path] = members(thing)
            for name, method in self.objects[path].items():
                if method is None:
                    self._follow(path, thing, name)
        return thing

    def _follow(self, path, thing, name):
        try:
            held = getattr(thing, name)
        except optmi.InputError:  # such as the pieces of a set of two parameters
            return
        self.look_at(f"{path}.{name}", held)

    def exact(self, label, *values):
        flat = np.concatenate([np.ravel(np.asarray(each, dtype=float)) for each in values])
        self.values[label] = flat.tolist()

    def test(self, label, result):
        self.exact(label, result.statistic, result.critical_value, result.pvalue, result.reject)
        return result

    def searched(self, label, projection):
        for target, ends in projection.conf_int().iterrows():
            self.intervals[f"{label}: {target}"] = [ends["lower"], ends["upper"]]
        return projection

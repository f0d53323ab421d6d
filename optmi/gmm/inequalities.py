"""From a GMM model to the same equalities as ``MomentInequalities``, whose index says how wrong they are."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from optmi.errors import InputError
from optmi.gmm.dependence.two_way import TwoWay
from optmi.gmm.estimation.specification import Specification
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs import checks, vectors
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.moments.function import MomentFunction

if TYPE_CHECKING:
    from optmi.inequalities import MomentInequalities


def convert(model: Specification, parameters: Any) -> "MomentInequalities":
    from optmi.inequalities import MomentInequalities

    source, ranges = model.source, dict(model.source.box.ranges)
    for refused, what in (
        (model.units.weights is not None, "obs_weights"),
        (isinstance(model.dependence, TwoWay), "two-way clusters"),
        (model.effects is not None, "absorbed effects"),
    ):
        if refused:
            raise InputError(f"The index has no theory for {what}. Declare the model without them.")
    for given, ends in Box.parse({} if parameters is None else parameters).ranges.items():
        for name in vectors.expanded([given], ranges):
            if checks.choice("parameter", name, ranges) not in source.box.free:
                raise InputError(f"{name!r} is fixed in the GMM model. Give it a range there.")
            ranges[name] = ends
    if endless := [name for name, ends in ranges.items() if not np.isfinite(ends).all()]:
        raise InputError(
            f"The index needs a finite range for {checks.listing(endless)}, since the moments' standard deviations "
            f"grow with theta. Pass parameters={{{endless[0]!r}: (low, high), ...}}."
        )
    if isinstance(source, MomentFunction):
        equalities: Any = partial(_of_function, source)
    else:
        assert isinstance(source, LinearMoments)
        equalities = partial(_of_formula, source.names, source.box.free, *source.in_users_units())
    rows = {"row": np.arange(model.units.rows)}
    return MomentInequalities(None, rows, ranges, equalities=equalities, cluster=model.units.codes)


def _of_function(function: MomentFunction, w: Any, theta: Mapping[str, Any]) -> dict[str, Any]:
    return dict(zip(function.names, function.symbolic(theta)))


def _of_formula(
    names: tuple[str, ...], free: tuple[str, ...], z: Array, y: Array, x: Array, w: Any, theta: Any
) -> dict[str, Any]:
    residual = y - sum(theta[name] * column for name, column in zip(free, x))
    return {name: column * residual for name, column in zip(names, z)}

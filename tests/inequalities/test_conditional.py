"""Moments that hold given covariates."""

import numpy as np
import pytest

import optmi
from tests.inequalities import examples, plain_subvector


def sample(n=150, d=2, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, d))
    y = 0.5 * x[:, 0] + rng.normal(size=n)
    return {"low": y - 0.3, "high": y + 0.3} | {f"x{at}": x[:, at] for at in range(d)}


def bracket(w, theta):
    line = theta["slope"] * w["x0"]
    return [line - w["low"], w["high"] - line]


def declare(data, moments=bracket, **options):
    options = {"conditioning": [name for name in data if name.startswith("x")]} | options
    return optmi.MomentInequalities(moments, data, {"slope": (-3, 3)}, **options)


@pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize(
    ("d", "method", "statistic"), [(1, "gms", "mmm"), (2, "gms", "max"), (2, "pa", "mmm")]
)
def test_a_test_is_its_definition(d, method, statistic, traced):
    data, resamples = sample(d=d), np.random.default_rng(1).integers(150, size=(100, 150))
    fit = declare(data, bracket if traced else examples.untraceable(bracket)).fit(resamples=resamples)
    found = fit.test([1.1], method=method, statistic=statistic)
    x, covariates = np.column_stack(bracket(data, {"slope": 1.1})), np.column_stack(list(data.values())[2:])
    expected = plain_subvector.conditional(x, covariates, resamples, statistic, method == "gms")
    assert (found.statistic, found.critical_value) == pytest.approx(expected)


@pytest.mark.slow
def test_an_interval_is_the_accepted_part_of_a_grid_in_any_units():
    data = sample(400)
    fit = declare(data).fit(draws=200)
    lower, upper = fit.project(method="gms").conf_int().loc["slope"]
    accepted = [slope for slope in np.linspace(-3, 3, 301) if not fit.test([slope], method="gms").reject]
    assert (
        lower <= min(accepted) < lower + 0.02
        and upper - 0.02 < max(accepted) <= upper
        and lower < 0.5 < upper
    )
    moved = declare(data | {"x1": 2000 + 1e6 * data["x1"]}).fit(draws=200).project(method="gms")
    assert moved.conf_int().loc["slope"].tolist() == pytest.approx([lower, upper], abs=1e-6)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda data: declare(data).fit().test([0]), "'spur2' has no theory"),
        (lambda data: declare(data).fit().project(method="rcc"), "'rcc' has no theory"),
        (lambda data: declare(data).fit().misspecification(), "no theory"),
        (lambda data: declare(data).fit().project(method="gms", prove=True), "no proof"),
        (lambda data: declare(data).fit().test([0], method="gms", statistic="qlr"), "'mmm' or 'max'"),
        (lambda data: declare(data).fit(resampling="block", block_length=3), "independent"),
        (lambda data: declare(data, conditioning=["X0"]), "x0"),
        (lambda data: declare(data | {"x1": np.ones(150)}), "'x1' is constant"),
        (lambda data: declare(data | {"x1": np.full(150, np.nan)}), "x1"),
        (lambda data: declare(data, resolution=100_000), "too many cubes"),
        (lambda data: declare(data, conditioning=None, resolution=2), "Pass both"),
    ],
)
def test_bad_input(ask, words):
    with pytest.raises(optmi.InputError, match=words):
        ask(sample())

"""Draws that are solved together are those of fitting each resample alone, from its own rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import optmi
from optmi import GMM
from tests.gmm import plain_gmm


def by_instruments(w, residual):
    return {"1": residual, **{name: w[name] * residual for name in ("x", "z1", "z2", "z3")}}


def nested(w, theta):
    """Products and powers of terms that are not linear themselves."""
    level = np.exp(theta["a"]) * (1 + np.exp(theta["b"] * w["e"])) ** theta["c"]
    return by_instruments(w, w["count"] - level + 0.1 * np.sin(theta["a"] * theta["b"]))


def three_arguments(w, theta):
    both = optmi.math.bivariate_normal_cdf(
        theta["a"] + w["e"], theta["b"] * w["x"], 0.3 * np.tanh(theta["a"])
    )
    return by_instruments(w, (w["y"] > 1.5) - both)


def steep_at_zero(w, theta):
    """In half of the rows the root is taken of a zero that does not move."""
    index = np.maximum(np.exp(theta["b"] * w["e"]) - 1e9 * (w["z1"] > 0), 0)
    return by_instruments(w, w["count"] - theta["a"] - np.sqrt(index))


@pytest.mark.parametrize(
    ("moments", "parameters", "declared"),
    [
        (nested, {"a": 0.0, "b": 0.3, "c": (2, 2)}, {}),
        (nested, {"a": 0.0, "b": (0.5, 0.5), "c": 1.0}, {"obs_weights": "w"}),
        (three_arguments, {"a": 0.0, "b": 0.3}, {}),
        (steep_at_zero, {"a": 0.0, "b": 0.3}, {}),
    ],
)
def test_a_draw_is_the_fit_of_its_rows(moments, parameters, declared):
    frame = plain_gmm.simulated(300, invalid=0.1)
    resamples = np.random.default_rng(0).integers(300, size=(3, 300))
    fit = GMM(moments, frame, parameters, **declared).fit(starts=1, cov_type="mr")
    bootstrap = fit.bootstrap(resamples=resamples)
    for draw, rows in enumerate(resamples):

        def opaque(w, theta):  # its derivatives are finite differences
            return moments(w, {name: float(value) for name, value in theta.items()})

        with pytest.warns(optmi.OptmiWarning, match="does not trace"):
            again = GMM(opaque, frame.iloc[rows], parameters, **declared).fit(starts=1, cov_type="mr")
            ratios = (again.params - fit.params) / again.std_errors
        assert_allclose(bootstrap.estimates.loc[draw], again.params, atol=1e-6)
        assert_allclose(bootstrap.statistics.loc[draw], ratios, atol=1e-3)


def test_draws_that_meet_a_bound_are_searched_alone(frame):
    free = GMM(plain_gmm.exponential, frame, plain_gmm.START).fit(steps=1)
    ceiling = free.params["b"] + 0.3 * free.std_errors["b"]
    bounded = GMM(plain_gmm.exponential, frame, {"a": 0.0, "b": (None, ceiling)}).fit(steps=1)
    unbounded, found = (each.bootstrap(draws=60).estimates for each in (free, bounded))
    inside = unbounded["b"] < ceiling
    assert 10 < inside.sum() < 50
    assert_allclose(found[inside], unbounded[inside], atol=1e-9)
    assert (found.loc[~inside, "b"] == ceiling).all()


def test_a_logit_is_statsmodels(frame):
    logit = pytest.importorskip("statsmodels.api").Logit
    x, y = plain_gmm.instruments(frame), 1.0 * (frame["y"].to_numpy() + 2 * np.sin(np.arange(200)) > 1)
    names = [f"b{at}" for at in range(5)]

    def scores(w, theta):
        return w["x"] * (w["y"] - special.expit(w["x"] @ np.array([theta[name] for name in names])))[:, None]

    fit = GMM(scores, {"x": x, "y": y}, dict.fromkeys(names, 0.0)).fit(cov_type="mr")
    theirs = logit(y, x).fit(disp=False, cov_type="HC0")
    assert_allclose([fit.params, fit.std_errors], [theirs.params, theirs.bse], rtol=1e-7)

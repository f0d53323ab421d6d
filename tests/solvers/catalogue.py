"""Every formulation of every family, in each class that it can have. ``unit`` rescales the user's quantities."""

import functools
import math

import numpy as np

import optmi
from tests.gmm import plain_gmm
from tests.linear import plain_linear
from tests.sensitivity import problems
from tests.transport import plain


def _all(fit, keywords):
    """A formulation that is new to a family is taken in with no keywords."""
    return [fit.formulation(name, **each) for name in fit.formulations for each in keywords.get(name, [{}])]


def _inequalities(link, first, unit):
    rng = np.random.default_rng(3)
    cell = rng.integers(3, size=300)
    y = link(0.1 + 0.4 * cell) + rng.normal(size=300) / 2
    data = {"cell": cell, "low": y - 0.1, "high": y + np.where(cell == 2, 3, 0.1)}

    def moments(w, theta):
        means = [link(theta["a"] / unit + theta["b"] / unit * (first + k)) for k in range(3)]
        inside = [(w["cell"] == k) / np.mean(cell == k) for k in range(3)]
        above = [mean - share * w["low"] for mean, share in zip(means, inside)]
        return above + [share * w["high"] - mean for mean, share in zip(means, inside)]

    reach = unit * (1 + first)
    fit = optmi.MomentInequalities(moments, data, {"a": (-reach, reach), "b": (-unit, unit)}).fit(
        draws=100, seed=1
    )
    ends = [
        {"target": "b", "side": "upper", "method": "gms", "statistic": "max"},
        {"target": lambda theta: unit * np.exp(theta["b"] / unit), "side": "lower", "method": "gms"},
        {"target": "a", "side": "lower", "method": "spur1"},
    ]
    rejected = {"theta": [0.5 * unit, -0.2 * unit]}
    at_theta = {
        "qlr": [rejected | {"statistic": "aqlr"}],
        "profiled-qlr": [rejected],
        "calibration": [{"rho": unit / (1 + first), "draw": 2}],
    }
    return _all(fit, {"projection": ends, "node": ends[:2]} | at_theta)


def _linear_gmm(unit):
    frame = plain_gmm.simulated(60)
    fit = optmi.GMM.from_formula(plain_gmm.FORMULA, frame.assign(y=frame["y"] * unit)).fit()
    return _all(fit, {"criterion": [{}, {"draw": 2}]})


def _curved_gmm(unit):
    def moments(w, theta):
        return plain_gmm.exponential(w, {name: value / unit for name, value in theta.items()})

    start = {name: unit * value for name, value in plain_gmm.START.items()}
    return _all(optmi.GMM(moments, plain_gmm.simulated(60), start).fit(), {})


def _sensitivity(unit):
    given, B = problems.inputs(0), problems.directions(0)
    s = problems.sensitivity(given, gradient=unit * np.asarray(given["gradient"]))
    balls = [{"ball": optmi.NormBall(B, 0.4, p)} for p in (1, 2, math.inf)]
    own = [{"ball": optmi.ConvexSet(B, lambda gamma: [(0, each, 0.5) for each in gamma.values()])}]
    return _all(s, dict.fromkeys(s.formulations, balls + own) | {"bias-variance": balls})


def _linear(unit):
    given = plain_linear.model(3, "singular")
    model = optmi.LinearInequalities(**given | {"target": given["target"] / unit})
    study = optmi.models.event_study(
        unit * np.array([0.1, -0.2, 0.1, 1, 2]), unit**2 * np.eye(5) / 50, 3, target=[1, 1]
    )
    return [
        *_all(model, {name: [{"value": 4 * unit}] for name in model.formulations}),
        *_all(study, {"profiled-qlr": [{"case": 2}]}),
    ]


def _transport(unit):
    data = plain.interval_data(9)
    model = optmi.models.interval_regressor(data * unit, scale=unit, discrepancy="oty")
    intervals = model.fit(draws=9, critical="relaxation")
    game = plain.game(plain.game_data(12, sizes=3), groups=[0] * 11 + [1]).fit(draws=9, critical="exact")
    return [
        program
        for fit, theta in ((intervals, 0.4), (game, -2))
        for program in _all(
            fit, {"transport": [{"theta": theta}], "worst-case": [{"theta": theta, "draw": 3}]}
        )
    ]


FAMILIES = {
    "affine inequalities": functools.partial(_inequalities, lambda index: index, 0),
    "inequalities in calendar years": functools.partial(_inequalities, lambda index: index, 2000),
    "curved inequalities": functools.partial(_inequalities, np.exp, 0),
    "linear GMM": _linear_gmm,
    "curved GMM": _curved_gmm,
    "sensitivity": _sensitivity,
    "linear inequalities": _linear,
    "transport": _transport,
}
CLASSES = {"curved inequalities": ["QP", "NLP"], "linear GMM": ["QP", "NLP"], "curved GMM": ["NLP"]}
"""Of the families that have no LP."""


@functools.cache
def formulations(family, unit):
    """They are shared, so leave them unedited."""
    return FAMILIES[family](unit)

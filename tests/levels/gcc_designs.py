"""One parameter out of many that enter linearly. The truth is an end of the identified set, by ``linprog``."""

import itertools
from functools import partial

import numpy as np
from scipy import optimize, special

import optmi
from tests.levels.audit import Design, Outcome, cluster_sizes


def design(rng):
    return (_instrument, _instrument, _brackets, _types, _marginal_effects, _weak)[rng.integers(6)](rng)


def _tested(truth, false, *arguments, targets=None, **options):
    fit = optmi.MomentInequalities(*arguments, **options).fit(draws=200)
    return Outcome(
        *(fit.test({"b": value}, method="gcc", targets=targets).reject for value in (truth, false))
    )


def _instrument(rng):
    """The instrument and the regressor may each be correlated with the error, in a known direction."""
    G, unequal = int(rng.choice([10, 16, 25, 40, 200])), rng.random() < 0.4
    controls, bias = int(rng.choice([1, 3] if G < 25 else [3, 12])), rng.choice([0, 0.5])
    labels = np.repeat(np.arange(G), sizes := cluster_sizes(rng, G, 15, unequal))
    parameters = {"b": (-20, 20), "c": optmi.Vector(controls, range=(-20, 20))}

    def times_error(columns, w, theta):
        return w[columns] * (w["y"] - theta["b"] * w["d"] - w["x"] @ theta["c"])[:, None]

    def ask(rng):
        z, u, v, *x = (
            rng.normal(size=(len(labels), controls + 2)) + rng.normal(size=(G, controls + 2))[labels] / 2
        ).T
        x, d = np.column_stack([np.ones(len(z)), *x]), v - z + bias * u
        data = {"x": x, "d": d, "signed": np.column_stack([z, d]), "y": d + x.sum(axis=1) + u}
        false = 1 - 4 * np.sqrt(len(labels) + sizes @ sizes / 16) / len(labels)
        model = partial(times_error, "signed"), data, parameters
        return {
            "imperfect instrument": partial(
                _tested, 1, false, *model, equalities=partial(times_error, "x"), cluster=labels
            )
        }

    return Design(f"{G} {'un' * unequal}equal clusters; {controls} controls, bias {bias}", ask, 300)


def _weak(rng):
    """Two endogenous regressors. The instruments say little about the one that is not asked about."""
    n, count, strength = int(rng.choice([300, 1000])), int(rng.choice([3, 6])), rng.choice([2, 5, 10])

    def equalities(w, theta):
        return w["z"] * (w["y"] - theta["b"] * w["d"] - theta["c"] * w["x"])[:, None]

    def ask(rng):
        z, (u, v, e) = rng.normal(size=(n, count)), rng.normal(size=(3, n))
        d, x = z[:, 0] + 0.8 * u + v, strength / np.sqrt(n) * z[:, 1] + 0.9 * u + e / 2
        model = None, {"z": z, "d": d, "x": x, "y": d + x + u}, {"b": (-20, 20), "c": (-20, 20)}
        return {"weak nuisance": partial(_tested, 1, 1 - 5 / np.sqrt(n), *model, equalities=equalities)}

    return Design(f"{n} rows, {count} instruments, a first-stage t of about {strength}", ask, 300)


def _brackets(rng):
    """An outcome in brackets, in cells of binary covariates. With no width, the bounds cross in half the samples."""
    n, count, width = int(rng.choice([200, 1000])), int(rng.choice([2, 4])), rng.choice([0, 0.2])
    cells = np.array(list(itertools.product((0, 1), repeat=count)))

    def moments(w, theta):
        line, inside = theta["a"] + theta["b"] * w["x"][:, 0] + w["x"][:, 1:] @ theta["c"], w["inside"]
        return np.hstack([inside * (line - w["low"])[:, None], inside * (w["high"] - line)[:, None]])

    def ask(rng):
        cell, y = rng.integers(len(cells), size=n), rng.normal(size=n)
        low, high = (y + sign * width / 2 + rng.normal(size=n) / 5 for sign in (-1, 1))
        data = {"x": cells[cell], "inside": np.eye(len(cells))[cell], "low": low, "high": high}
        parameters = {"a": (-5, 5), "b": (-5, 5), "c": optmi.Vector(count - 1, range=(-5, 5))}
        name = "brackets" if width else "brackets that cross"
        return {name: partial(_tested, width, width + 12 / np.sqrt(n), moments, data, parameters)}

    return Design(f"{n} rows in {len(cells)} cells, brackets {width} wide", ask, 300)


def _types(rng):
    """Balke and Pearl's sixteen types, some so rare that a sample often lacks an outcome."""
    n, rare = int(rng.choice([200, 500, 2000])), rng.choice([0.002, 0.01, 0.1])
    d0, d1, y0, y1 = np.array(list(itertools.product((0, 1), repeat=4))).T
    shares = np.where((d0 == 0) & (d1 == 1), 1.0, np.where(d1 == 0, 0.3, rare)) * (1 + y1)
    shares /= shares.sum()
    outcome = np.array([2 * d + np.where(d, y1, y0) for d in (d0, d1)])
    shows = (outcome[:, None] == np.arange(4)[:, None]).astype(float)  # instrument, outcome, type
    sign = rng.choice([-1, 1])
    end = (
        sign
        * optimize.linprog(sign * (y1 - y0), A_eq=shows.reshape(8, 16), b_eq=(shows @ shares).ravel()).fun
    )

    def equalities(w, theta):
        found, seen = shows @ theta["q"], 2 * w["d"] + w["y"]
        return [(w["z"] == z) * ((seen == at) - found[z, at]) for z in (0, 1) for at in range(4)]

    options = {"equalities": equalities, "targets": {"b": lambda theta: (y1 - y0) @ theta["q"]}}

    def ask(rng):
        z, kind = rng.integers(2, size=n), rng.choice(16, n, p=shares)
        d, y = np.divmod(outcome[z, kind], 2)
        model = None, {"z": z, "d": d, "y": y}, {"q": optmi.Vector(16, range=(0, 1))}
        false = end - sign * 5 / np.sqrt(n)
        return {"rare cells": partial(_tested, end, false, *model, **options)}

    return Design(f"{n} rows, types of weight {rare}, sign {sign}", ask, 300)


def _marginal_effects(rng):
    """Falling response curves in Bernstein polynomials, with propensities that are a preliminary estimate."""
    n, K, sign = int(rng.choice([500, 2000])), int(rng.choice([3, 3, 10])), rng.choice([-1, 1])
    propensity, ks = np.array([0.35, 0.6, rng.choice([0.7, 0.97])]), np.arange(K)
    shape, effect = -np.kron(np.eye(2), np.diff(np.eye(K), axis=0)), np.repeat([1 / K, -1 / K], K)

    def slopes(p):
        below = special.betainc(ks + 1, K - ks, p[:, None]) / K
        return np.block([[below, 0 * below], [0 * below, 1 / K - below]])

    means = slopes(propensity) @ np.r_[np.linspace(0.9, 0.5, K), np.linspace(0.6, 0.1, K)]
    end = (
        sign * optimize.linprog(sign * effect, -shape, 0 * shape[:, 0], slopes(propensity), means, (0, 1)).fun
    )

    def equalities(w, theta, p):
        found = (slopes(p) @ theta["m"]).reshape(2, 3)
        return [(w["z"] == z) * (w["y"] * (w["d"] != at) - found[at, z]) for at in (0, 1) for z in range(3)]

    def first_stage(w):
        return np.bincount(w["z"].astype(int), w["d"]) / np.bincount(w["z"].astype(int))

    def ask(rng):
        z, u = rng.integers(3, size=n), rng.random(n)
        d = u < propensity[z]
        data = {"z": z, "d": d, "y": rng.random(n) < np.where(d, 0.9 - 0.4 * u, 0.6 - 0.5 * u)}
        model = None, data, {"m": optmi.Vector(2 * K, range=(0, 1))}
        options = {
            "equalities": equalities,
            "constraints": lambda theta: shape @ theta["m"],
            "preliminary": first_stage,
        }
        options["targets"] = {"b": lambda theta: effect @ theta["m"]}
        return {"marginal effects": partial(_tested, end, end - sign * 9 / np.sqrt(n), *model, **options)}

    return Design(f"{n} rows, {2 * K} coefficients, a propensity of {propensity[-1]}, sign {sign}", ask, 150)

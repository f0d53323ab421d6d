"""Designs for moment inequalities. Each truth is where the most inequalities bind, which is least favourable."""

import functools

import numpy as np
from scipy import signal, special, stats

import optmi
from optmi.solvers.log import SolveLog
from tests.levels.audit import Design, Outcome, cluster_sizes

DRAWS = 200  # the fewest that SPUR2's first step takes
AWAY = 3.5  # standard errors, from the truth to the false value
LAWS = {  # each with mean 0 and variance 1
    "normal": lambda rng, shape: rng.normal(size=shape),
    "t(5)": lambda rng, shape: rng.standard_t(5, shape) * 0.6**0.5,
    "exponential": lambda rng, shape: rng.exponential(size=shape) - 1,
    "lognormal": lambda rng, shape: (rng.lognormal(size=shape) - np.e**0.5) / (np.e * (np.e - 1)) ** 0.5,
}


def design(rng):
    kinds = plain, bounded_mean, wrong_model, nuisance, rare_cells, entry_game, series, conditional
    return kinds[rng.choice(len(kinds), p=np.array([4, 4, 2, 1, 4, 1, 2, 2]) / 20)](rng)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def fitted(rng, *model, resampling="bootstrap", **options):
    seed = int(rng.integers(2**31))
    model = optmi.MomentInequalities(*model, **options)
    return model.fit(draws=DRAWS, seed=seed, progress=False, resampling=resampling)


def testing(fit, truth, false=None, **options):
    """A question. Power costs a search under SPUR2, so there it is measured only where that is the design's point."""
    return lambda: Outcome(
        fit.test(truth, **options).reject, np.nan if false is None else fit.test(false, **options).reject
    )


class Noise:
    """Independent columns of mean 0 and variance 1, in rows or in clusters that hold half of that variance."""

    def __init__(self, rng, laws=tuple(LAWS)):
        self.law, self.sign = pick(rng, *laws), pick(rng, 1, -1)
        self.clustered, unequal = rng.random(2) < 0.5
        self.units = pick(rng, 10, 20, 50, 200) if self.clustered else pick(rng, 30, 100, 400)
        self.sizes = (
            cluster_sizes(rng, self.units, 6, unequal) if self.clustered else np.ones(self.units, int)
        )
        units = f"{'unequal' if unequal else 'equal'} clusters" if self.clustered else "rows"
        self.label = f"{self.units} {units}, {'minus ' * (self.sign < 0)}{self.law}"
        self.error = self.sd(0.0) / self.units**0.5

    def sd(self, mean):
        """Of a unit's sum over the units' mean size, for rows with this mean."""
        sizes = self.sizes
        return np.sqrt(np.mean(sizes**2 + sizes) / 2 + mean**2 * sizes.var()) / sizes.mean()

    def draw(self, rng, columns):
        """The rows, and their clusters."""
        law = functools.partial(LAWS[self.law], rng)
        if not self.clustered:
            return self.sign * law((self.units, columns)), None
        cluster = np.repeat(np.arange(self.units), rng.choice(self.sizes, self.units))
        return self.sign * (
            law((len(cluster), columns)) + law((self.units, columns))[cluster]
        ) / 2**0.5, cluster


def plain(rng):
    """No parameter, and moments with one mean: zero for a model that just holds, and otherwise slack or wrong."""
    noise, k, mean = Noise(rng), pick(rng, 1, 3, 6, 20), pick(rng, 0.0, 0.0, 0.0, 0.3, -0.3)
    truth = -mean / noise.sd(mean)

    def ask(rng):
        x, cluster = noise.draw(rng, k)
        fit, worse = (
            fitted(rng, lambda w, theta: w["x"], {"x": x + shift}, {}, cluster=cluster)
            for shift in (mean, mean - AWAY * noise.error * (np.arange(k) == 0))
        )
        index = functools.cache(fit.misspecification)
        questions = {
            "index, lower bound": lambda: Outcome(index().lower_bound > truth),
            "index, upper bound": lambda: Outcome(
                index().upper_bound < truth, width=index().upper_bound - index().lower_bound
            ),
        }
        return (
            questions
            if mean
            else questions
            | {
                "no parameter": lambda: Outcome(fit.test().reject, worse.test().reject),
                "reject_correct": lambda: Outcome(
                    index().reject_correct, worse.misspecification().reject_correct
                ),
            }
        )

    return Design(f"{k} moments of mean {mean:g}, {noise.label}", ask, 200)


def bounded_mean(rng):
    """A mean at its lower bounds, which all bind. The upper bounds bind too, or are far above."""
    noise, k, gap = Noise(rng), pick(rng, 1, 2, 4, 8), pick(rng, 0.0, 2.0)
    # rcc has no draws to learn skewness from. The manual gives its size with skewed data where it compares methods.
    methods = ("gms", "calibrated", "rcc") if noise.law in ("normal", "t(5)") else ("gms", "calibrated")

    def ask(rng):
        x, cluster = noise.draw(rng, 2 * k)
        fit = fitted(
            rng, between, {"low": x[:, :k], "high": gap - x[:, k:]}, {"mu": (-9, 9)}, cluster=cluster
        )
        others = {name: testing(fit, [0], [-AWAY * noise.error], method=name) for name in methods}
        return {"spur2": testing(fit, [0])} | others

    return Design(f"{2 * k} bounds {gap:g} apart, {noise.label}", ask, 200)


def between(w, theta):
    return np.hstack([theta["mu"] - w["low"], w["high"] - theta["mu"]])


def wrong_model(rng):
    """The bounds cross. By symmetry the robust identified set is the point 0."""
    noise, overlap = Noise(rng), pick(rng, 0.5, 1.5, 4.0)

    def ask(rng):
        (x, cluster), half = noise.draw(rng, 2), overlap * noise.error
        data = {"low": x[:, :1] + half, "high": -x[:, 1:] - half}
        fit = fitted(rng, between, data, {"mu": (-9, 9)}, cluster=cluster)
        truth = half / noise.sd(half)
        return {
            "spur2, wrong model": testing(fit, [0], [-AWAY * noise.error]),
            "index, lower bound": lambda: Outcome(fit.misspecification().lower_bound > truth),
            "index, upper bound": lambda: Outcome(fit.misspecification().upper_bound < truth),
        }

    return Design(f"bounds that each cross by {overlap:g} standard errors, {noise.label}", ask, 150)


def nuisance(rng):
    """Four lines meet where the target and a nuisance, in any units, are both zero."""
    noise, unit = Noise(rng), pick(rng, 1e-3, 1.0, 1e3)
    slopes = np.array([[1, 1, -1, -1], [1, -1, 1, -1]]) / [[1], [unit]]

    def moments(w, theta):
        return w["x"] + theta["a"] * slopes[0] + theta["b"] * slopes[1]

    def ask(rng):
        x, cluster = noise.draw(rng, 4)
        fit = fitted(rng, moments, {"x": x}, {"a": (-5, 5), "b": (-5 * unit, 5 * unit)}, cluster=cluster)
        # The test that project inverts, on a grid of the nuisance: a search for the ends costs 30 times as much.
        (test,) = fit._procedure(fit._request("calibrated")).for_target("a", lambda t: t["a"]).shared.parts
        grid = sorted(np.linspace(-3, 3, 25) * noise.error * unit, key=abs)

        def left_out(a):
            return not any(test.accepts(test.sample.at(np.array([a, b])), SolveLog()) for b in grid)

        return {"calibrated, with a nuisance": lambda: Outcome(left_out(0.0), left_out(AWAY * noise.error))}

    return Design(f"a target and a nuisance in units of {unit:g}, {noise.label}", ask, 150)


def rare_cells(rng):
    """In each cell a probability is at least p times a known rate, and just so. The first cells expect few events."""
    rows, cells, expected = pick(rng, 40, 250), pick(rng, 1, 1, 3, 8), pick(rng, 0.5, 2, 3.5, 5, 8, 12)
    form, together = pick(rng, "within", "share", "covariate"), pick(rng, 1, 1, 1, 2)
    cell = np.repeat(np.arange(cells + 1), rows)
    rates = np.append(np.full(cells, expected * together / rows), 0.3).clip(max=0.5)

    def moments(w, theta):
        chance = theta["p"] * w["rate"]
        if form == "share":  # as in an entry game: the cell's share counts as known
            return [
                (w["cell"] == c) * w["y"] - theta["p"] * rate / (cells + 1) for c, rate in enumerate(rates)
            ]
        return [(w["cell"] == c) * (w["y"] - chance) for c in range(cells + 1)]

    def ask(rng):
        units = len(cell) // together
        drawn = rng.integers(cells + 1, size=units)
        rate = rates[drawn] * (rng.uniform(0.5, 1.5, units) if form == "covariate" else 1.0)
        columns = {"cell": drawn, "rate": rate, "y": rng.random(units) < rate, "unit": np.arange(units)}
        data = {name: np.repeat(values, together) for name, values in columns.items()}
        cluster = "unit" if together > 1 else None
        fit = fitted(rng, moments, data, {"p": (0, 3)}, cluster=cluster)
        at_truth = fitted(rng, moments, data, {"p": (1, 1)}, cluster=cluster)
        return {
            "gms, rare cells": testing(fit, [1], [2], method="gms"),
            "spur2, rare cells": testing(fit, [1]),
            "reject_correct, rare cells": lambda: Outcome(at_truth.misspecification().reject_correct),
        }

    clusters = ", in clusters of two" * (together > 1)
    return Design(
        f"{cells} cells of {rows} rows with {expected:g} events each, form {form}{clusters}", ask, 150
    )


def entry_game(rng):
    """The first firm moves first, so the second is alone as seldom as can be. In small markets both seldom enter."""
    n, constant = pick(rng, 150, 500, 2000), pick(rng, 0.0, -0.7, -1.4)
    own = {"constant": constant, "size": 1.0, "rival": -0.8}
    truth = {f"{firm} {name}": value for firm in "AB" for name, value in own.items()} | {"rho": 0.0}
    covariates = {firm: {"size": "size"} for firm in "AB"}

    def ask(rng):
        size = rng.integers(2, size=n)
        alone = constant + size + rng.normal(size=(2, n))
        a = (alone[0] > 0.8) | (alone[0] > 0) & (alone[1] <= 0.8)
        markets = {"a": a, "b": alone[1] > 0.8 * a, "size": size}
        game = optmi.models.entry_game(markets, entry={"A": "a", "B": "b"}, covariates=covariates)
        fit = game.fit(draws=DRAWS, seed=int(rng.integers(2**31)))
        return {"gms, entry game": testing(fit, truth, truth | {"A constant": constant + 0.7}, method="gms")}

    return Design(f"an entry game in {n} markets, with constants of {constant:g}", ask, 150)


def series(rng):
    """Lower bounds that are autoregressions."""
    n, k, rho, law = (
        pick(rng, 100, 300, 1000),
        pick(rng, 1, 2, 6),
        pick(rng, 0.0, 0.5, 0.8, 0.9),
        pick(rng, *LAWS),
    )

    def ask(rng):
        low = signal.lfilter([1], [1, -rho], LAWS[law](rng, (n + 100, k)), axis=0)[100:]

        def question():
            fit = fitted(
                rng, lambda w, t: t["mu"] - w["low"], {"low": low}, {"mu": (-9, 9)}, resampling="block"
            )
            return testing(fit, [0], [-AWAY / (1 - rho) / n**0.5], method="gms")()

        return {"gms, blocks": question}

    return Design(f"{k} series of {n} periods, {law}, with autocorrelation {rho:g}", ask, 400)


def conditional(rng):
    """A mean given x is at least a curve in x, and just so. The outcome is continuous, or an event that may be rare."""
    noise, rate = Noise(rng), pick(rng, None, None, 0.01, 0.05, 0.3)

    def ask(rng):
        y, cluster = noise.draw(rng, 1)
        x = rng.normal(size=len(y))
        curve = (rate or 1) * 2 * special.ndtr(x)
        data = {"x": x, "curve": curve, "y": rng.random(len(x)) < curve if rate else curve + y[:, 0]}
        fit = fitted(
            rng,
            lambda w, t: w["y"] - t["b"] * w["curve"],
            data,
            {"b": (0, 30)},
            conditioning="x",
            cluster=cluster,
        )
        error = stats.bernoulli.std(rate) / rate / len(x) ** 0.5 if rate else noise.error
        return {"gms, conditioning": testing(fit, [1], [1 + AWAY * error], method="gms")}

    return Design(
        f"given a covariate, {f'events at a rate of {rate:g}, ' if rate else ''}{noise.label}", ask, 300
    )

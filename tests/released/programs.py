"""Small seeded programs, as a user would write them.

The records hold what these gave under each release. So add a program or a line, and never change one. They
name the options that fix a number, since a default may change for a better level.
"""

import math
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import optmi

PROGRAMS = {}


def program(function):
    PROGRAMS[function.__name__] = function
    return function


def bounded_mean(gap=0.3, **options):
    """A mean above two columns and below two others. A negative gap makes the bounds cross."""
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((4, 200)) + rng.standard_normal(200)
    data = dict(zip(["low1", "low2", "high1", "high2"], noise + np.array([[0], [-0.3], [gap], [0.7]])))

    def moments(w, theta):
        above = {name: theta["mu"] - w[name] for name in ("low1", "low2")}
        return above | {name: w[name] - theta["mu"] for name in ("high1", "high2")}

    return optmi.MomentInequalities(moments, data, {"mu": (-3, 3)}, **options)


def markets():
    """Two firms, of which the first moves first, in markets of two sizes."""
    rng = np.random.default_rng(2)
    size = rng.integers(0, 2, 400)
    alone = size + rng.normal(size=(2, 400))
    first = (alone[0] > 1) | (alone[0] > 0) & (alone[1] <= 1)
    return pd.DataFrame({"a": first, "b": alone[1] > first, "size": size}).astype(int)


GAME = {"entry": {"A": "a", "B": "b"}, "covariates": {"A": {"size": "size"}, "B": {"size": "size"}}}


def instruments():
    """A regressor with three instruments, of which the last is invalid."""
    rng = np.random.default_rng(3)
    x, z1, z2, z3, u, v = rng.standard_normal((6, 200))
    e = 0.5 * (z1 + z2) + 0.3 * z3 + u + v
    columns = {"y": 1 + x + e + 0.2 * z3 + u, "x": x, "e": e, "z1": z1, "z2": z2, "z3": z3}
    return pd.DataFrame(columns).assign(town=np.arange(200) // 5, count=rng.poisson(np.exp(0.5 + 0.3 * x)))


@program
def inequality_tests(seen):
    model = seen.look_at("model", bounded_mean())
    fit = seen.look_at("fit", model.fit(draws=200, seed=7))
    seen.look_at("test", fit.test({"mu": 0.4}, method="gms"))
    seen.objects["formulations"] = dict.fromkeys(fit.formulations)
    for method in ("gms", "rms", "pa", "sn", "sn2s", "eb2s"):
        seen.test(method, fit.test({"mu": 0.4}, method=method))
    for statistic in ("max", "summax", "qlr", "aqlr"):
        seen.test(statistic, fit.test({"mu": 0.4}, method="gms", statistic=statistic))
    for rule in ("shrink", "threshold", "mmsc"):
        seen.test(rule, fit.test({"mu": 0.4}, method="gms", selection=rule))
    seen.test("simulated eta", fit.test({"mu": 0.4}, method="rms", alpha=0.1))


@program
def inequality_resampling(seen):
    fits = {
        "defaults": bounded_mean().fit(),
        "normal": bounded_mean().fit(draws=200, seed=7, resampling="normal"),
        "blocks": bounded_mean().fit(draws=200, seed=7, resampling="block", block_length=6),
        "HAC": bounded_mean().fit(draws=200, seed=7, resampling="normal", block_length=4),
        "clusters": bounded_mean(cluster=np.arange(200) // 4).fit(draws=200, seed=7),
    }
    for label, fit in fits.items():
        seen.test(label, fit.test({"mu": 0.4}, method="gms"))
    seen.test("multiplier", fits["normal"].test({"mu": 0.4}, method="eb2s"))
    two_steps = optmi.MomentInequalities(
        lambda w, theta, mean: [theta["variance"] - (w["x"] - mean) ** 2],
        instruments(),
        {"variance": (0, 3)},
        preliminary=lambda w: w["x"].mean(),
    )
    seen.test("preliminary", two_steps.fit(draws=100, seed=7).test([0.9], method="gms"))


@program
def misspecified_inequalities(seen):
    """The moments are affine, so the index and each branch of a draw are linear programs."""
    fit = bounded_mean(gap=-0.3).fit(draws=60, seed=7)
    index = seen.look_at("index", fit.misspecification(alpha=0.1))
    seen.exact("index", index.estimate, index.theta["mu"], index.moments["violation"])
    seen.exact("bounds", index.lower_bound, index.upper_bound, index.interval)
    seen.exact("draws", index.draws.head(5))
    seen.test("spur1", fit.test({"mu": 0.1}, method="spur1", alpha=0.1))
    seen.test("spur2", fit.test({"mu": 0.1}, alpha=0.1, alpha1=0.02))
    seen.searched("set estimate", fit.identified_set())
    intervals = seen.searched("spur2", fit.project(alpha=0.1, alpha1=0.02))
    seen.look_at("projection", intervals)
    seen.look_at("summary", intervals.summary())


@program
def inequality_intervals(seen):
    fit = bounded_mean().fit(draws=200, seed=7)
    for method in ("gms", "rms", "sn", "eb2s"):
        seen.searched(method, fit.project(method=method))

    rng = np.random.default_rng(4)
    school = rng.integers(3, size=300)
    wage = np.exp(0.2 * school) + rng.normal(scale=0.5, size=300)

    def curve(w, theta):
        error = w["wage"] - np.exp(theta["level"] + theta["slope"] * w["school"])
        return [(w["school"] == s) * (0.1 + sign * error) for s in range(3) for sign in (1, -1)]

    ranges = {"level": (-2, 2), "slope": (-1, 1)}
    curved = optmi.MomentInequalities(curve, {"school": school, "wage": wage}, ranges).fit(draws=100, seed=7)
    seen.searched("two parameters", curved.project(method="gms"))


@program
def entry_game(seen):
    fixed = {"A size": (1, 1), "B size": (1, 1), "B rival": (-1, -1), "rho": (0, 0)}
    fit = optmi.models.entry_game(markets(), **GAME, parameters=fixed).fit(draws=100, seed=7)
    theta = {"A constant": 0, "A rival": -1, "B constant": 0}
    seen.test("test", fit.test(theta, method="gms"))
    seen.searched("three parameters", fit.project(method="gms", targets=["A rival"]))
    seen.exact("normal", optmi.math.normal_cdf([-3, 0.5]), optmi.math.bivariate_normal_cdf(0.3, -1, 0.6))


@program
def asymptotic_test(seen):
    test = optmi.AsymptoticTest([[1, -0.5], [-0.5, 1]], draws=2000, seed=7)
    seen.look_at("test", test)
    seen.exact("size", test.kappa, test.eta, test.size, test.size_correction)
    seen.exact("power", test.power([-2, 1]), test.power_envelope([-2, 1]))


@program
def conditional_moments(seen):
    data = instruments()

    def moments(w, theta):
        return [w["e"] + 0.5 - theta["b"] * w["z1"], theta["b"] * w["z1"] + 0.5 - w["e"]]

    model = optmi.MomentInequalities(moments, data, {"b": (-2, 2)}, conditioning=["z1"], resolution=2)
    seen.test("test", model.fit(draws=200, seed=7).test([1.2], method="gms"))


@program
def linear_inequalities(seen):
    model = optmi.LinearInequalities(
        estimates=[1.0, 1.3, 0.2, 0.1],
        variance=0.01 * np.eye(4),
        target=[1, 1, -1, -1],
        nuisance=[1, -1, 1, -1],
        seed=7,
    )
    seen.look_at("model", model)
    for method in ("hybrid", "least-favorable", "conditional"):
        seen.test(method, model.test(1.3, method=method))
    seen.exact("interval", seen.look_at("projection", model.project()).conf_int())
    study = optmi.models.event_study([0.02, -0.01, 0.3, 0.35], 0.002 * (np.eye(4) + 1), pre_periods=2, seed=7)
    seen.exact("event study", seen.look_at("study", study).project().conf_int())
    seen.exact("curve", seen.look_at("curve", study.curve([0, 2])).conf_int())


@program
def solvers(seen):
    fit = bounded_mean(gap=-0.3).fit(
        draws=20, solver={"index": seen.look_at("solver", optmi.Solver("highs"))}
    )
    index = seen.look_at("formulation", fit.formulation("index"))
    index.model.theta["mu"].setlb(0.5)
    seen.exact("edited", seen.look_at("solution", index.solve()).objective)
    seen.look_at("comparison", optmi.compare_solvers(index, ["highs"]))
    seen.look_at("error", optmi.SolverError("message"))
    with tempfile.TemporaryDirectory() as folder:
        seen.look_at("written", index.write(Path(folder) / "index.lp"))


@program
def linear_gmm(seen):
    formula = "y ~ 1 + x + [e ~ z1 + z2 + z3]"
    model = seen.look_at("model", optmi.GMM.from_formula(formula, instruments()))
    fit = seen.look_at("fit", model.fit(cov_type="mr"))
    seen.objects["formulations"] = dict.fromkeys(fit.formulations)
    seen.look_at("table", fit.summary_frame())
    seen.test("J", seen.look_at("test", fit.j_test()))
    seen.test("Wald", fit.test({"x": 1, "e": 1}))
    for steps, cov_type in ((2, "mr"), (1, "mr"), (2, "conventional"), (2, "hall-inoue")):
        other = model.fit(steps=steps, cov_type=cov_type)
        seen.exact(f"{cov_type}, {steps} steps", other.params, other.std_errors)
    seen.look_at("bootstrap", fit.bootstrap(draws=50))
    for method in ("mr", "hall-horowitz", "brown-newey"):
        bootstrap = fit.bootstrap(method=method, draws=100, seed=7)
        seen.exact(method, bootstrap.conf_int(), bootstrap.conf_int(kind="equal-tailed"))
    clustered = optmi.GMM.from_formula(formula, instruments(), cluster="town").fit(cov_type="mr")
    seen.exact("clusters", clustered.std_errors, clustered.bootstrap(draws=100, seed=7).conf_int())
    series = optmi.GMM.from_formula(formula, instruments(), time=range(200))
    serial = series.fit(cov_type="mr", kernel="bartlett", bandwidth=3)
    seen.exact("blocks", serial.std_errors, serial.bootstrap(draws=100, seed=7, block_length=4).conf_int())
    seen.look_at("comparison", optmi.compare_fits({"one": fit, "other": clustered}))


@program
def nonlinear_gmm(seen):
    def moments(w, theta):
        residual = w["count"] - np.exp(theta["a"] + theta["b"] * w["x"])
        return [residual, w["x"] * residual, w["x"] ** 2 * residual]

    fit = optmi.GMM(moments, instruments(), {"a": 0.0, "b": (-2, 2)}).fit(cov_type="mr")
    seen.exact("fit", fit.params, fit.std_errors)
    seen.exact("bootstrap", fit.bootstrap(draws=40, seed=7).conf_int(0.1))


@program
def sensitivity(seen):
    data = instruments().assign(one=1.0)
    fit = optmi.GMM.from_formula("y ~ 1 + x + [e ~ z1 + z2 + z3]", data).fit(cov_type="mr")
    analysis = seen.look_at("analysis", fit.sensitivity("e"))
    seen.objects["formulations"] = dict.fromkeys(analysis.formulations)
    B = fit.invalid_instruments(["z2", "z3"])
    seen.exact("invalid", optmi.invalid_instruments(data, ["one", "z1", "z2"], ["z2"]))
    seen.exact("omitted", optmi.omitted_variables(data, ["one", "z1", "z2"], ["x"]))
    sets = {f"l{p}": optmi.NormBall(B, 0.1, p) for p in (1, 2, math.inf)}
    sets["Cressie-Read"] = optmi.CressieReadBall(1)
    sets["signed"] = optmi.ConvexSet(B, lambda g: [g["z2"] >= 0, g["z3"] >= 0, g["z2"] + g["z3"] <= 0.2])
    for label, doubt in sets.items():
        best = analysis.optimal(seen.look_at(label, doubt))
        seen.exact(label, best.estimate, best.bias, best.std_error, best.interval)
    ball = sets["l2"]
    seen.look_at("interval", analysis.optimal(ball))
    seen.exact("evaluate", analysis.evaluate(ball).interval)
    seen.exact("mse", analysis.optimal(ball, criterion="mse").interval)
    seen.exact("modulus", analysis.modulus(ball, 1.0))
    seen.exact("breakdown", analysis.breakdown(ball, null=0.5))
    test = seen.test("J", seen.look_at("test", analysis.j_test(ball)))
    seen.exact("least bound", test.min_bound)
    efficiency = seen.look_at("efficiency", analysis.efficiency(ball))
    seen.exact("efficiency", efficiency.two_sided, efficiency.one_sided)
    seen.exact("curve", seen.look_at("curve", analysis.curve(ball, [0, 0.2])).conf_int())
    seen.look_at("path", analysis.path(ball))
    seen.look_at("comparison", analysis.compare({"ball": ball}))


def bracketed_regressor(**options):
    rng = np.random.default_rng(5)
    w = rng.normal(size=30)
    low = np.floor(2 * w) / 2
    return optmi.models.interval_regressor(
        {"y": w + rng.normal(size=30), "lo": low, "hi": low + 0.5}, **options
    )


@program
def transport_tests(seen):
    model = seen.look_at("model", bracketed_regressor())
    fit = seen.look_at("fit", model.fit(draws=19, seed=7))
    seen.objects["formulations"] = dict.fromkeys(fit.formulations)
    seen.test("OTW", seen.look_at("test", fit.test([0.3])))
    seen.exact("draws", fit.simulated([0.3])[:5])
    seen.exact("plan", seen.look_at("plan", fit.plan([0.3])).statistic)
    for points in ("halton", "golden", "random"):
        seen.exact(points, model.fit(draws=19, seed=7, points=points).plan([0.3]).statistic)
    seen.test("parameter-free", model.fit(draws=19, seed=7, critical="parameter-free").test([0.3]))
    for discrepancy in ("ote", "oty"):
        seen.test(discrepancy, bracketed_regressor(discrepancy=discrepancy).fit(draws=19, seed=7).test([0.3]))
    game = optmi.models.incomplete_entry_game(markets(), **GAME, parameters={"rho": (0, 0)})
    seen.test("game", game.fit(draws=39, seed=7).test([0, 1, -1, 0, 1, -1]))


@program
def transport_intervals(seen):
    intervals = seen.searched("regressor", bracketed_regressor().fit(draws=19, seed=7).project())
    seen.look_at("projection", intervals)

    def price(u, x, theta):
        return theta["mean"] + theta["sd"] * u - 0.2, theta["mean"] + theta["sd"] * u

    def latent_bounds(y, x, theta):
        return (y["price"] - theta["mean"]) / theta["sd"], (y["price"] + 0.2 - theta["mean"]) / theta["sd"]

    model = optmi.IncompleteModel(
        {"price": np.random.default_rng(6).normal(1, 0.5, 20)},
        {"mean": (-1, 3), "sd": (0.1, 2)},
        outcome="price",
        latent=stats.norm(),
        interval=price,
        latent_bounds=latent_bounds,
    )
    seen.searched("two parameters", model.fit(draws=19, seed=7).project())

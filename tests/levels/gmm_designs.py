"""Designs for GMM's default intervals, and its Wald and J tests. Every true coefficient is 1."""

import numpy as np
from scipy.signal import lfilter

import optmi
from tests.levels.audit import Design, Outcome, cluster_sizes, covering

BURN_IN = 100  # periods, after which an autoregression has forgotten its start
SHAPES = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "exponential": lambda rng, size: rng.exponential(size=size) - 1,
    "lognormal": lambda rng, size: (rng.lognormal(size=size) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e),
    "t(5)": lambda rng, size: rng.standard_t(5, size) * np.sqrt(0.6),
}


def design(rng):
    return pick(
        rng,
        [
            regression,
            regression,
            instrumented,
            instrumented,
            several,
            panel,
            two_way,
            series,
            cells,
            function,
        ],
    )(rng)


def pick(rng, options):
    return options[rng.integers(len(options))]


class Groups:
    """Independent rows, or 10 to 200 clusters whose shocks have a part in common."""

    def __init__(self, rng, least=25):
        self.clustered, self.unequal = rng.random() < 0.65, rng.random() < 0.5
        if self.clustered:
            self.count, self.common = pick(rng, [10, 15, 25, 50, 100, 200]), pick(rng, [0.1, 0.5])
            sizes = cluster_sizes(rng, self.count, max(pick(rng, [5, 15]), least / self.count), self.unequal)
            self.label = f"{self.count} {'un' * self.unequal}equal clusters, correlation {self.common}"
        else:
            self.count, self.common = max(pick(rng, [25, 50, 100, 400]), least), 0.0
            sizes, self.label = np.ones(self.count, dtype=int), f"{self.count} rows"
        self.codes = np.repeat(np.arange(self.count), sizes)
        self.n, self.cluster = len(self.codes), self.codes if self.clustered else None
        self.inflation = 1 + self.common**2 * (sizes @ sizes / self.n - 1)  # of a product's variance

    def shocks(self, rng, count, shape="normal"):
        shared, own = SHAPES[shape](rng, (count, self.count)), SHAPES[shape](rng, (count, self.n))
        return np.sqrt(self.common) * shared[:, self.codes] + np.sqrt(1 - self.common) * own

    def treated(self, rng, count):
        return np.isin(self.codes, rng.choice(self.count, count, replace=False)).astype(float)


def named(stem, columns):
    return {f"{stem}{at}": column for at, column in enumerate(columns)}


def interval(fit, name, truth=1.0, **options):
    return lambda: covering(fit.conf_int(**options).loc[name], truth, 0.0)


def wald(fit, names):
    return lambda: Outcome(fit.test(dict.fromkeys(names, 1)).reject, fit.test(dict.fromkeys(names, 0)).reject)


def j_test(fit, wrong):
    """``wrong`` makes a fit of a model that does not hold."""
    return lambda: Outcome(fit.j_test().reject, wrong().j_test().reject)


def regression(rng):
    groups, shape = Groups(rng), pick(rng, list(SHAPES))
    kind = pick(rng, ["normal", "lognormal", 2, 3, 5, groups.count // 2])
    controls, uneven, weighted = (
        min(pick(rng, [1, 3, 15]), groups.n // 4),
        rng.random() < 0.5,
        rng.random() < 0.25,
    )
    formula = "y ~ 1 + x + " + " + ".join(named("c", range(controls)))

    def ask(rng):
        x = groups.shocks(rng, 1, kind)[0] if kind in SHAPES else groups.treated(rng, kind)
        others, error = groups.shocks(rng, controls), groups.shocks(rng, 1, shape)[0]
        y = 1 + x + others.sum(axis=0) + error * (np.sqrt(0.5 + 1.5 * x**2) if uneven else 1)
        weights = rng.lognormal(size=groups.count)[groups.codes] if weighted else None
        data = {"y": y, "x": x, **named("c", others)}
        fit = optmi.GMM.from_formula(formula, data, cluster=groups.cluster, obs_weights=weights).fit()
        mean = {"mean": lambda theta: (theta["Intercept"] + theta["x"]) / 2}
        return {
            "least squares": interval(fit, "x"),
            "a target": interval(fit, "mean", targets=mean),
            "Wald": wald(fit, ["x", *named("c", range(min(controls, 3)))]),
        }

    regressor = f"a {kind} regressor" if kind in SHAPES else f"{kind} treated"
    words = f"{regressor}, {controls} controls, {'heteroskedastic ' * uneven}{shape} errors{', weights' * weighted}"
    return Design(f"OLS, {groups.label}, {words}", ask, 500)


def instrumented(rng):
    """With normal shocks of one correlation, a direct effect of one instrument moves the slope by 1 / (k strength)."""
    k, controls, endogeneity = pick(rng, [1, 2, 3, 5, 8, 20]), pick(rng, [1, 1, 10]), pick(rng, [0.3, 0.8])
    groups, f = Groups(rng, least=4 * (k + controls)), pick(rng, [1, 4, 12, 30, 100, 400])
    wrong = k > 1 and f >= 30 and rng.random() < 0.3
    shape = "normal" if wrong else pick(rng, list(SHAPES))
    strength, steps = np.sqrt(f * groups.inflation / groups.n), 2 if groups.count > k + controls + 2 else 1
    formula = f"y ~ 1 + {' + '.join(named('c', range(controls)))} + [e ~ {' + '.join(named('z', range(k)))}]"

    def ask(rng):
        z, others, (u, v) = groups.shocks(rng, k), groups.shocks(rng, controls), groups.shocks(rng, 2, shape)
        e = strength * z.sum(axis=0) + others[0] + endogeneity * u + np.sqrt(1 - endogeneity**2) * v

        def fitted(direct):
            data = {
                "y": 1 + e + others.sum(axis=0) + direct * z[0] + u,
                "e": e,
                **named("z", z),
                **named("c", others),
            }
            return optmi.GMM.from_formula(formula, data, cluster=groups.cluster).fit(steps=steps)

        if wrong:
            return {"instruments, wrong model": interval(fitted(0.5), "e", 1 + 0.5 / (k * strength))}
        fit = fitted(0.0)

        def anderson_rubin():
            pieces = fit.anderson_rubin().region.pieces
            return Outcome(*(not any(a <= value <= b for a, b in pieces) for value in (1, 0)))

        found = {
            "instruments": interval(fit, "e"),
            "a control": interval(fit, "c0"),
            "Anderson-Rubin": anderson_rubin,
        }
        return found | ({"J": j_test(fit, lambda: fitted(1.0))} if k > 1 else {})

    words = f"{k} instruments with F near {f}, {controls} controls, endogeneity {endogeneity}, {shape} errors"
    return Design(f"IV, {groups.label}, {words}{', one invalid' * wrong}", ask, 300)


def several(rng):
    """Two endogenous regressors, each with its own instruments."""
    groups, k, f = Groups(rng, least=100), pick(rng, [1, 2]), pick(rng, [2, 8, 15, 100])
    strength = np.sqrt(f * groups.inflation / groups.n)
    formula = f"y ~ 1 + [a + b ~ {' + '.join(named('z', range(2 * k)))}]"

    def ask(rng):
        z, (u, v, w) = groups.shocks(rng, 2 * k), groups.shocks(rng, 3)
        a, b = strength * z[:k].sum(axis=0) + 0.8 * u + 0.6 * v, strength * z[k:].sum(axis=0) + 0.5 * u + w
        data = {"y": 1 + a + b + u, "a": a, "b": b, **named("z", z)}
        return {
            "instruments": interval(optmi.GMM.from_formula(formula, data, cluster=groups.cluster).fit(), "a")
        }

    return Design(f"IV, {groups.label}, two regressors with {k} instruments each and F near {f}", ask, 200)


def persistent(rng, count, units, periods, rho, shape="normal"):
    noise = SHAPES[shape](rng, (count, units, BURN_IN + periods))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, :, BURN_IN:].reshape(count, -1)


def panel(rng):
    """Differences in differences with clusters, or a continuous regressor with independent rows."""
    states, years, unequal = pick(rng, [10, 20, 50, 200]), pick(rng, [2, 4, 12]), rng.random() < 0.5
    treated, rho, shape = (
        pick(rng, [0, 1, 2, 3, 5, states // 2]),
        pick(rng, [0, 0.8]),
        pick(rng, list(SHAPES)),
    )
    home = np.repeat(np.arange(states), cluster_sizes(rng, states, 3, unequal))
    firm, year = np.divmod(np.arange(len(home) * years), years)

    def ask(rng):
        x, own = rng.standard_normal(len(firm)), SHAPES[shape](rng, len(firm))
        error, cluster = own * np.abs(x), None
        if treated:
            start = np.full(states, years)
            start[rng.choice(states, treated, replace=False)] = rng.integers(1, years, size=treated)
            x, cluster = 1.0 * (year >= start[home[firm]]), home[firm]
            error = own + persistent(rng, 1, states, years, rho, shape)[0, cluster * years + year]
        y = x + rng.standard_normal(len(home))[firm] + rng.standard_normal(years)[year] + error
        data = {"y": y, "x": x, "firm": firm, "year": year}
        model = optmi.GMM.from_formula("y ~ x", data, absorb=["firm", "year"], cluster=cluster)
        return {"absorbed effects": interval(model.fit(), "x")}

    how = f"{treated} treated, autocorrelation {rho}" if treated else "independent heteroskedastic rows"
    return Design(
        f"Panel, {states} {'un' * unequal}equal states by {years} years, {how}, {shape} errors", ask, 500
    )


def two_way(rng):
    firms, years, absorbed = pick(rng, [10, 25, 100]), pick(rng, [10, 15, 30]), rng.random() < 0.3
    common, instruments = rng.choice([0.0, 0.3, 1.0], size=2), pick(rng, [0, 0, 2, 4])
    firm, year = np.divmod(np.flatnonzero(rng.random(firms * years) < pick(rng, [0.6, 1.0])), years)
    regressor = f"[x ~ {' + '.join(named('z', range(instruments)))}]" if instruments else "x"

    def ask(rng):
        draw = rng.standard_normal
        count = instruments + 2
        u, v, *z = (
            common[0] * draw((count, firms))[:, firm]
            + common[1] * draw((count, years))[:, year]
            + draw((count, len(firm)))
        )
        x = sum(z) + v + (0.5 * u if z else 0)

        def fitted(direct=0.0):
            data = {
                "y": 1 + x + u + (direct * z[0] if z else 0),
                "x": x,
                "firm": firm,
                "year": year,
                **named("z", z),
            }
            absorb = ["firm", "year"] if absorbed else None
            return optmi.GMM.from_formula(
                f"y ~ 1 + {regressor}", data, cluster=["firm", "year"], absorb=absorb
            ).fit()

        fit = fitted()
        return {"two-way clusters": interval(fit, "x")} | (
            {"J": j_test(fit, lambda: fitted(1.0))} if z else {}
        )

    words = f"shocks {common.tolist()}, {instruments} instruments{', absorbed' * absorbed}"
    return Design(f"Two-way, {firms} by {years}, {words}", ask, 300)


def series(rng):
    units, rho, instruments = (
        pick(rng, [1, 1, 1, 3, 30]),
        pick(rng, [0, 0.5, 0.7, 0.9]),
        pick(rng, [0, 0, 3, 6]),
    )
    periods = pick(rng, [60, 120, 500] if units == 1 else [8, 60] if units > 3 else [40, 120])
    kernel, shape = pick(rng, ["bartlett", "bartlett", "parzen", "qs"]), pick(rng, ["normal", "exponential"])
    unit, time = np.divmod(np.arange(units * periods), periods)
    absorb = "unit" if units > 1 and rng.random() < 0.5 else None
    regressor = f"[x ~ {' + '.join(named('z', range(instruments)))}]" if instruments else "x"

    def ask(rng):
        u, (v, c, *z) = (
            persistent(rng, 1, units, periods, rho, shape)[0],
            persistent(rng, instruments + 2, units, periods, rho),
        )
        x = sum(z) + v + (0.5 * u if z else 0)

        def fitted(direct=0.0):
            data = {
                "y": 1 + x + c + u + (direct * z[0] if z else 0),
                "x": x,
                "c": c,
                "unit": unit,
                "time": time,
            }
            model = optmi.GMM.from_formula(
                f"y ~ 1 + c + {regressor}", data | named("z", z), unit="unit", time="time", absorb=absorb
            )
            return model.fit(kernel=kernel)

        fit = fitted()
        found = {"a kernel": interval(fit, "x"), "Wald": wald(fit, ["x", "c"])}
        found |= {} if absorb else {"a kernel, intercept": interval(fit, "Intercept")}
        return found | ({"J": j_test(fit, lambda: fitted(1.0))} if z else {})

    words = f"autocorrelation {rho}, {kernel}, {instruments} instruments, {shape} errors{', absorbed' * bool(absorb)}"
    return Design(f"Series, {units} of {periods} periods, {words}", ask, 300)


def cells(rng):
    """A small cell's rate, of an outcome that is 0 or 1."""
    size, rate, others = pick(rng, [5, 10, 30, 100]), pick(rng, [0.03, 0.1, 0.3]), pick(rng, [100, 1000])
    inside = 1.0 * (np.arange(size + others) < size)

    def ask(rng):
        data = {"y": 1.0 * (rng.random(len(inside)) < np.where(inside, rate, 0.2)), "cell": inside}
        fit = optmi.GMM.from_formula("y ~ 1 + cell", data).fit()
        return {"a rare cell": lambda: covering(fit.conf_int().loc["cell"], rate - 0.2, 0.5)}

    return Design(f"A cell of {size} rows with the rate {rate}, beside {others}", ask, 500)


def function(rng):
    """An exponential mean, with further instruments if the regressor is continuous."""
    groups, shape = Groups(rng, least=50), pick(rng, list(SHAPES))
    treated = pick(rng, [0, 0, 3, 5, groups.count // 2])
    extra = 0 if treated else min(pick(rng, [0, 2, 6]), groups.count // 4)

    def moments(w, theta):
        residual = w["y"] - np.exp(theta["a"] + 0.3 * theta["b"] * w["x"])
        return [residual, *(residual * w[name] for name in ["x", *named("z", range(extra))])]

    def ask(rng):
        x, *z = groups.shocks(rng, 1 + extra)
        x = groups.treated(rng, treated) if treated else x
        y = np.exp(1 + 0.3 * x) + 0.5 * groups.shocks(rng, 1, shape)[0] * np.exp(0.15 * x)

        def fitted(direct=0.0):
            data = {"y": y + (direct * z[0] if z else 0), "x": x, **named("z", z)}
            return optmi.GMM(moments, data, {"a": 1.0, "b": 0.0}, cluster=groups.cluster).fit(starts=1)

        fit = fitted()
        found = {"a moment function": interval(fit, "b"), "Wald": wald(fit, ["a", "b"])}
        return found | ({"J": j_test(fit, lambda: fitted(0.5))} if z else {})

    regressor = f"{treated} treated" if treated else f"{extra} further instruments"
    return Design(f"Exponential, {groups.label}, {regressor}, {shape} errors", ask, 300)

"""The optimal interval and the J test of ``fit.sensitivity``. Every true coefficient is 1.

Each suspect instrument has a direct effect as large as the bound allows. All instruments move the regressor the same
way, so that is the worst case.
"""

import functools
import math

import numpy as np

import optmi
from tests.levels.audit import Design, Outcome, covering
from tests.levels.gmm_designs import SHAPES, Groups, named, persistent, pick


def design(rng):
    return pick(rng, [instrumented, instrumented, instrumented, few_treated, trends, series, function])(rng)


def questions(fitted, ball, bound, false, overidentified=True):
    """``fitted`` takes the direct effect, and ``ball`` a fit. The J test's power is against a much larger effect."""

    @functools.cache
    def analysed(direct):
        fit = fitted(direct)
        return fit.sensitivity("e"), ball(fit)

    def optimal():
        analysis, doubt = analysed(bound)
        return covering(analysis.optimal(doubt).interval, 1.0, false)

    def j_test():
        return Outcome(
            *(each.j_test(doubt).reject for each, doubt in map(analysed, (bound, 3 * bound + 0.5)))
        )

    return {"optimal interval": optimal} | ({"J test of a bound": j_test} if overidentified else {})


def suspecting(names, bound, p=math.inf):
    return lambda fit: optmi.NormBall(fit.invalid_instruments(names), bound * len(names) ** (1 / p), p)


def instrumented(rng):
    k, controls, shape = pick(rng, [1, 2, 3, 5, 8, 20]), pick(rng, [1, 1, 10]), pick(rng, list(SHAPES))
    groups, steps, p = (
        Groups(rng, least=4 * (k + controls)),
        pick(rng, [1, 2, 2]),
        pick(rng, [1, 2, math.inf]),
    )
    k = min(k, groups.count // 2)
    controls = min(controls, groups.count // 4)
    names, errors = list(named("z", range(k))), pick(rng, [0, 1, 4])
    suspect = names[: pick(rng, [1, max(k - 1, 1)])]
    noise = np.sqrt(
        (1 + groups.common**2 * ((np.bincount(groups.codes) ** 2).sum() / groups.n - 1)) / groups.n
    )
    formula = f"y ~ 1 + {' + '.join(named('c', range(controls)))} + [e ~ {' + '.join(names)}]"

    def ask(rng):
        z, others, (u, v) = groups.shocks(rng, k), groups.shocks(rng, controls), groups.shocks(rng, 2, shape)
        e = 10 * noise * z.sum(axis=0) + others[0] + 0.6 * u + 0.8 * v

        def fitted(direct):
            y = 1 + e + others.sum(axis=0) + direct * z[: len(suspect)].sum(axis=0) + u
            data = {"y": y, "e": e, **named("z", z), **named("c", others)}
            return optmi.GMM.from_formula(formula, data, cluster=groups.cluster).fit(steps=steps)

        return questions(fitted, suspecting(suspect, errors * noise, p), errors * noise, 0.5, k > 1)

    words = f"{k} instruments, {len(suspect)} suspect by {errors} errors in norm {p}, {controls} controls"
    return Design(f"IV, {groups.label}, {words}, {steps} steps, {shape} errors", ask, 300 if k < 20 else 150)


def few_treated(rng):
    """The trusted instrument is a policy of a few clusters. Any others are continuous, and suspect."""
    groups, treated, others = Groups(rng), pick(rng, [3, 5, 8]), pick(rng, [0, 1, 3])
    names, bound = ["policy", *named("z", range(others))], pick(rng, [0, 0.1, 0.5])
    strength = pick(rng, [3, 8])

    def ask(rng):
        policy, (u, v, *z) = groups.treated(rng, treated), groups.shocks(rng, 2 + others)
        e = strength * policy + sum(z) + 0.6 * u + 0.8 * v

        def fitted(direct):
            data = {
                "y": 1 + e + direct * (sum(z) if z else policy) + u,
                "e": e,
                "policy": policy,
                **named("z", z),
            }
            return optmi.GMM.from_formula(
                f"y ~ 1 + [e ~ {' + '.join(names)}]", data, cluster=groups.cluster
            ).fit()

        return questions(fitted, suspecting(names[1:] or names, bound), bound, 0.5, others > 0)

    words = f"{treated} treated with a first stage of {strength}, {others} further instruments, bound {bound}"
    return Design(f"IV, {groups.label}, {words}", ask, 300)


def trends(rng):
    """One instrument, and more controls than clusters."""
    states, years, rho, bound = (
        pick(rng, [10, 25]),
        pick(rng, [5, 12]),
        pick(rng, [0, 0.8]),
        pick(rng, [0, 0.2]),
    )
    state, year = np.divmod(np.arange(states * years), years)

    def ask(rng):
        z, u, v = persistent(rng, 3, states, years, rho)
        e = 2 * z + 0.6 * u + 0.8 * v

        def fitted(direct):
            data = {"y": e + direct * z + u, "e": e, "z": z, "state": state, "year": year}
            effects = {"absorb": ["state", "year"], "cluster": "state"}
            return optmi.GMM.from_formula("y ~ C(state):year + [e ~ z]", data, **effects).fit()

        return questions(fitted, suspecting(["z"], bound), bound, 0.5, False)

    return Design(
        f"{states} states with trends, {years} years, autocorrelation {rho}, bound {bound}", ask, 200
    )


def series(rng):
    periods, rho, k = pick(rng, [120, 500]), pick(rng, [0, 0.5, 0.8]), pick(rng, [2, 5])
    names, bound = list(named("z", range(k))), pick(rng, [0, 0.1, 0.3])

    def ask(rng):
        u, v, *z = persistent(rng, 2 + k, 1, periods, rho)
        e = sum(z) + 0.6 * u + 0.8 * v

        def fitted(direct):
            data = {"y": 1 + e + direct * z[0] + u, "e": e, **named("z", z)}
            model = optmi.GMM.from_formula(f"y ~ 1 + [e ~ {' + '.join(names)}]", data, time=range(periods))
            return model.fit(kernel="bartlett")

        return questions(fitted, suspecting(names[:1], bound), bound, 0.5)

    return Design(f"Series of {periods}, autocorrelation {rho}, {k} instruments, bound {bound}", ask, 300)


def function(rng):
    """Several measurements of one mean. The first may be biased."""
    groups, shape = Groups(rng, least=50), pick(rng, list(SHAPES))
    k, bound = min(pick(rng, [2, 4, 8]), groups.count // 3), pick(rng, [0, 0.1, 0.5])
    B = np.sqrt(groups.n) * np.eye(k)[0]

    def moments(w, theta):
        return [w[name] - theta["e"] for name in w]

    def ask(rng):
        errors = groups.shocks(rng, k, shape)

        def fitted(direct):
            data = named("x", 1 + errors + direct * np.eye(k)[:, :1])
            return optmi.GMM(moments, data, {"e": 0.0}, cluster=groups.cluster).fit(starts=1)

        return questions(fitted, lambda fit: optmi.NormBall(B, bound), bound, 0.5)

    return Design(f"{k} measurements, {groups.label}, bound {bound}, {shape} errors", ask, 300)

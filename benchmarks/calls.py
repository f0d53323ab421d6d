"""Every public call on a small input, beside ten times its rows, moments or parameters, and beside each solver."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import optmi
from benchmarks import models, ordinary
from benchmarks.harness import Case
from optmi.inequalities.methods.registry import METHODS
from optmi.inequalities.statistics.registry import STATISTICS
from optmi.linear.methods.registry import METHODS as LINEAR_METHODS
from optmi.solvers import catalogue

Questions = Mapping[str, Callable[[Any], Any]]
BOTH = "highs", "ipopt"


def sweep(
    make: Callable[..., Any],
    larger: Mapping[str, dict[str, int]],
    questions: Questions,
    solvers: tuple[str, ...] = (),
) -> Iterator[Case]:
    """Each question of what ``make`` returns: with its defaults, with each of the ``larger`` sizes, and each solver."""
    variants = {f"10 times the {what}": sizes for what, sizes in larger.items()}
    for label, ask in questions.items():

        def job(ask: Callable[[Any], Any] = ask, **options: Any) -> Any:
            return ask(make(**options))

        others = [Case(name, partial(job, **sizes)) for name, sizes in variants.items()]
        yield Case(label, job, others=(*others, *(Case(name, partial(job, solver=name)) for name in solvers)))


def each(label: str, values: Any, ask: Callable[[Any, Any], Any]) -> Questions:
    """A question for each value of an option."""
    return {label.format(value): partial(ask, value) for value in values}


def exports(
    names: Any, keywords: Callable[[str, Any], dict[str, Any]] = lambda name, result: {}
) -> Questions:
    def copy(name: str, result: Any) -> optmi.Formulation:
        return result.formulation(name, **keywords(name, result))

    def write(name: str, result: Any) -> None:
        with tempfile.TemporaryDirectory() as folder:
            copy(name, result).write(Path(folder, "model.nl"))

    compare = each(
        "compare_solvers, {}", names, lambda name, result: optmi.compare_solvers(copy(name, result))
    )
    return {**each("write, {}", names, write), **compare}


def inequalities(rows: int = 500, size: int = 2, bins: int = 2, **options: Any) -> optmi.InequalityFit:
    return ordinary.brackets(rows, size, bins).fit(**options)


def probit(rows: int = 500, **options: Any) -> optmi.InequalityFit:
    return ordinary.probit(rows).fit(**options)


def near_the_truth(fit: optmi.InequalityFit) -> list[float]:
    return [0.5] * len(fit._box.free)


def by_method(method: str) -> dict[str, str]:
    """Each pair of brackets is collinear, which the default statistic of "rms" refuses."""
    return {"method": method} | ({"statistic": "aqlr"} if method == "rms" else {})


def of_inequalities(name: str, fit: optmi.InequalityFit) -> dict[str, Any]:
    given = {"target": "b[1]", "side": "upper", "theta": near_the_truth(fit)}
    return {key: value for key, value in given.items() if key in catalogue.INEQUALITIES[name].keywords}


def bounds(rows: int = 1000) -> optmi.BoundsFit:
    data = {"y": np.random.default_rng(0).normal(size=rows)}
    return optmi.Bounds(lambda w: np.quantile(w["y"], [0.4, 0.6]).tolist(), data).fit()


def linear(rows: int = 20, nuisance: int = 2, **options: Any) -> optmi.LinearInequalities:
    return models.linear(rows, nuisance, **options)


def events(periods: int = 6, **options: Any) -> optmi.EventStudy:
    return models.event_study(periods, **options)


def formula(rows: int = 2000, controls: int = 2, instruments: int = 3, **options: Any) -> Callable[..., Any]:
    """A function from the model's options and the fit's to the fit."""
    text, frame = models.firms(rows, controls, instruments)
    return lambda model=None, **more: optmi.GMM.from_formula(text, frame, **(model or {})).fit(
        **options, **more
    )


def function(rows: int = 1000, size: int = 2, moments: int = 4, **options: Any) -> Callable[..., Any]:
    data = models.counts(rows, size, moments)
    return lambda traces=True, **more: models.exponential(data, traces).fit(**options, **more)


def doubts(moments: int = 20, size: int = 2, directions: int = 3, **options: Any) -> tuple[Any, Any]:
    return models.doubts(moments, size, directions, **options)


def _simplex(gamma: Any) -> list[Any]:
    return [*(gamma[at] >= 0 for at in range(len(gamma))), sum(gamma[at] for at in range(len(gamma))) <= 1]


def of_sets(question: str, ask: Callable[[optmi.Sensitivity, Any], Any], convex: bool = True) -> Questions:
    sets: dict[str, Callable[[Any], Any]] = {
        f"p = {p:g}": partial(optmi.NormBall, bound=1, p=p) for p in (1, 2, np.inf)
    }
    if convex:
        sets["a convex set"] = partial(optmi.ConvexSet, constraints=_simplex)
    return each(question + ", {}", sets, lambda name, given: ask(given[0], sets[name](given[1])))


def regressor(rows: int = 50, solver: str = "auto") -> Callable[..., optmi.IncompleteFit]:
    return lambda model=None, **more: models.rounded_regressor(rows, **(model or {})).fit(
        draws=99, solver=solver, **more
    )


def game(markets: int = 500, sizes: int = 2, **options: Any) -> optmi.IncompleteFit:
    return models.duopoly(markets, sizes).fit(draws=99, **options)


ROWS_MOMENTS_PARAMETERS = {"rows": {"rows": 5000}, "moments": {"bins": 20}, "parameters": {"size": 20}}
OF_A_FIT: Questions = {
    "summary": lambda fit: fit().summary(),
    "iterated": lambda fit: fit(steps="iterate").summary(),
    "a kernel": lambda fit: fit(kernel="bartlett").summary(),
    "sensitivity": lambda fit: (
        (found := fit()).sensitivity(found.params.index[-1]).optimal(optmi.CressieReadBall(1))
    ),
    **each(
        "bootstrap, {}",
        ("mr", "hall-horowitz", "brown-newey"),
        lambda way, fit: fit().bootstrap(method=way).summary(),
    ),
    "bootstrap, a kernel": lambda fit: fit(kernel="bartlett").bootstrap().summary(),
}
OF_A_SYSTEM: Questions = {
    **each("test, {}", LINEAR_METHODS, lambda method, model: model.test(0.1, method=method).pvalue),
    **each("project, {}", LINEAR_METHODS, lambda method, model: model.project(method=method).region),
}
OF_FORMULAS = {"rows": {"rows": 20_000}, "moments": {"instruments": 57}, "parameters": {"controls": 38}}
OF_FUNCTIONS = {
    "rows": {"rows": 10_000},
    "moments": {"moments": 40},
    "parameters": {"size": 20, "moments": 22},
}
OF_DOUBTS = {"moments": {"moments": 200}, "directions": {"moments": 60, "directions": 30}}
SEARCHED = "index", "index-upper", "spur1", "projection"
IN_THE_GAME = 1, -1, 1, -1

GROUPS: dict[str, list[Case]] = {
    "Calls, moment inequalities": [
        *sweep(inequalities, ROWS_MOMENTS_PARAMETERS, {
            **each("test, {}", METHODS, lambda method, fit: fit.test(near_the_truth(fit), **by_method(method)).pvalue),
            **each("project, {}", METHODS, lambda method, fit: fit.project(**by_method(method)).conf_int()),
            "project, gcc": lambda fit: fit.project(method="gcc").conf_int(),
            "test of one parameter": lambda fit: fit.test({"b[1]": 0.5}).pvalue,
            "identified_set, slack=0": lambda fit: fit.identified_set(slack=0).conf_int(),
            "identified_set": lambda fit: fit.identified_set().conf_int(),
            "misspecification": lambda fit: fit.misspecification().interval,
            "misspecification's draws": lambda fit: fit.misspecification().draws,
            "influence": lambda fit: fit.influence(),
        }, BOTH),
        *sweep(inequalities, {"rows": {"rows": 5000}}, {"region": lambda fit: fit.project().region.points}),
        *sweep(probit, {"rows": {"rows": 5000}}, {
            "probit, misspecification's draws": lambda fit: fit.misspecification().draws,
            **each("probit, gms, {}", STATISTICS, lambda name, fit: fit.project(method="gms", statistic=name)),
            "probit, influence": lambda fit: fit.influence(),
            "probit, project": lambda fit: fit.project().conf_int(),
        }, ("ipopt",)),
        *sweep(probit, {"rows": {"rows": 5000}}, exports(SEARCHED, of_inequalities)),
    ],
    "Calls, bounds": [*sweep(bounds, {"rows": {"rows": 10_000}}, {"project": lambda fit: fit.project().conf_int()})],
    "Calls, linear inequalities": [
        *sweep(linear, {"rows": {"rows": 200}, "parameters": {"rows": 60, "nuisance": 20}}, OF_A_SYSTEM, BOTH),
        *sweep(linear, {"rows": {"rows": 200}}, exports(catalogue.LINEAR, lambda name, model: {"value": 1})),
    ],
    "Calls, event studies": [
        *sweep(events, {"periods": {"periods": 60}}, {
            **OF_A_SYSTEM, "curve": lambda study: study.curve().table, "breakdown": lambda study: study.breakdown(),
        }, BOTH),
        *sweep(partial(events, restriction="smoothness", bound=0.01), {"periods": {"periods": 60}}, {
            "smoothness, project": lambda study: study.project(),
            "smoothness, breakdown": lambda study: study.breakdown(),
        }, BOTH),
    ],
    "Calls, GMM formulas": [
        *sweep(formula, OF_FORMULAS, {
            **OF_A_FIT,
            "two-way clusters": lambda fit: fit({"cluster": ["firm", "year"]}, steps=1).summary(),
            "bootstrap, absorbed effects": lambda fit: fit({"absorb": ["firm", "year"]}).bootstrap().summary(),
            "anderson_rubin": lambda fit: fit().anderson_rubin().conf_int(),
        }, BOTH),
        *sweep(lambda **sizes: formula(**sizes)(), OF_FORMULAS, exports(catalogue.GMM)),
    ],
    "Calls, GMM functions": [
        *sweep(function, OF_FUNCTIONS, OF_A_FIT, ("ipopt",)),
        *sweep(function, OF_FUNCTIONS, {
            "untraced, summary": lambda fit: fit(False).summary(),
            "untraced, bootstrap": lambda fit: fit(False).bootstrap().summary(),
        }),
        *sweep(lambda **sizes: function(**sizes)(), OF_FUNCTIONS, exports(catalogue.GMM)),
    ],
    "Calls, sensitivity": [
        *sweep(doubts, OF_DOUBTS, {
            **of_sets("optimal", lambda analysis, ball: analysis.optimal(ball)),
            **of_sets("evaluate", lambda analysis, ball: analysis.evaluate(ball)),
            **of_sets("path", lambda analysis, ball: analysis.path(ball).table),
            **of_sets("curve", lambda analysis, ball: analysis.curve(ball).table),
            **of_sets("breakdown", lambda analysis, ball: analysis.breakdown(ball)),
            **of_sets("efficiency", lambda analysis, ball: analysis.efficiency(ball)),
            **of_sets("j_test", lambda analysis, ball: analysis.j_test(ball).min_bound, convex=False),
        }, ("ipopt",)),
    ],
    "Calls, incomplete models": [
        *sweep(regressor, {"rows": {"rows": 500}}, {
            "test, accepted": lambda fit: fit().test(1),
            "test, rejected": lambda fit: fit().test(-1),
            "p-value": lambda fit: fit().test(1).pvalue,
            "simulated": lambda fit: fit().simulated(1),
            "plan": lambda fit: fit().plan(1),
            "project": lambda fit: fit().project().region,
            **each("p-value, {}", ("ote", "oty"), lambda name, fit: fit({"discrepancy": name}).test(1).pvalue),
            "project, oty": lambda fit: fit({"discrepancy": "oty"}).project(),
            "project, parameter-free": lambda fit: fit(critical="parameter-free").project(),
        }, ("highs",)),
        *sweep(lambda **sizes: regressor(**sizes)(), {"rows": {"rows": 500}}, exports(catalogue.TRANSPORT)),
        *sweep(game, {"rows": {"markets": 5000}, "cells": {"sizes": 20}}, {
            "a game, p-value": lambda fit: fit.test(IN_THE_GAME).pvalue,
            "a game, project": lambda fit: fit.project(),
        }, ("highs",)),
    ],
}  # fmt: skip

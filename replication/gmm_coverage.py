"""The coverage of GMM's 95% intervals under misspecification, in panels and time series.

    python replication/gmm_coverage.py --repetitions 1000 --bootstrapped 400 [words of a design's name]

The model is y = e + DIRECT z2 + u with e = z1 + z2 + u + v, so the instrument z2 is invalid. The four shocks are
independent normals with one and the same correlation between rows. Every variance of the moments, over any pairs of
rows, is then a multiple of that for independent rows, and the pseudo-true slope is 1 + DIRECT / 2 for one step or two.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import optmi

FORMULA = "y ~ 1 + [e ~ z1 + z2]"
DIRECT = 1.0
PSEUDO_TRUE = 1 + DIRECT / 2
PERSISTENCE = 0.7
BURN_IN = 50  # periods, after which an autoregression has forgotten its start
DRAWS = 199


class Design(NamedTuple):
    units: int
    periods: int
    shocks: Callable[[np.random.Generator, int, int], Any]
    declared: dict[str, Any]
    kernel: str | None = None
    bootstrap: bool = False


def serial(rng: np.random.Generator, units: int, periods: int) -> Any:
    return lfilter([1], [1, -PERSISTENCE], rng.standard_normal((4, units, BURN_IN + periods)))[:, :, BURN_IN:]


def two_way(rng: np.random.Generator, units: int, periods: int) -> Any:
    return sum(rng.standard_normal((4, *shape)) for shape in ((units, 1), (1, periods), (units, periods)))


ABSORBED = {"absorb": ["firm", "year"]}
TWO_WAY = {"cluster": ["firm", "year"]}
DESIGNS = {
    "absorbed, 200 firms by 5 years": Design(200, 5, serial, ABSORBED | {"cluster": "firm"}, bootstrap=True),
    "two-way, 30 by 30": Design(30, 30, two_way, TWO_WAY),
    "two-way, 100 by 100": Design(100, 100, two_way, TWO_WAY),
    "one series of 300": Design(1, 300, serial, {"time": "year"}, "bartlett", bootstrap=True),
    "one series of 2,000": Design(1, 2000, serial, {"time": "year"}, "bartlett", bootstrap=True),
    "kernel, 50 firms by 40 years": Design(50, 40, serial, {"time": "year", "unit": "firm"}, "bartlett"),
}


def sample(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    z1, z2, u, v = design.shocks(rng, design.units, design.periods).reshape(4, -1)
    firm, year = np.divmod(np.arange(len(u)), design.periods)
    e = z1 + z2 + u + v
    columns = {"y": e + DIRECT * z2 + u, "e": e, "z1": z1, "z2": z2}
    if "absorb" in design.declared:
        effects = rng.standard_normal(design.units)[firm] + rng.standard_normal(design.periods)[year]
        columns = {name: values + effects for name, values in columns.items()}
    return pd.DataFrame(columns | {"firm": firm, "year": year})


def repetition(design: Design, seed: int, bootstrap: bool) -> dict[str, float]:
    """Whether each interval covers. Two-step ones are absent where the weight is refused."""

    def covers(result: Any) -> bool:
        lower, upper = result.conf_int().loc["e"]
        return bool(lower <= PSEUDO_TRUE <= upper)

    data = sample(design, np.random.default_rng(seed))
    model = optmi.GMM.from_formula(FORMULA, data, **design.declared)
    as_independent = optmi.GMM.from_formula(FORMULA, data, absorb=design.declared.get("absorb"))
    found = {"2SLS": covers(model.fit(steps=1, kernel=design.kernel)), "refused": False}
    fit = model.fit(kernel=design.kernel)
    try:
        found["two-step"] = covers(fit)
    except optmi.InputError:
        return {**found, "refused": True}
    found["conventional"] = covers(model.fit(kernel=design.kernel, cov_type="conventional"))
    found["as independent"] = covers(as_independent.fit())
    if bootstrap and design.bootstrap:
        found["bootstrap"] = covers(fit.bootstrap(draws=DRAWS, seed=seed, progress=False))
    return {**found}


def coverage(design: Design, repetitions: int, bootstrapped: int) -> pd.Series:
    rows = [repetition(design, seed, seed < bootstrapped) for seed in range(repetitions)]
    return pd.DataFrame(rows, dtype=float).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=1000)
    parser.add_argument(
        "--bootstrapped", type=int, default=400, help="how many of them also run the bootstrap"
    )
    parser.add_argument("words", nargs="*")
    options = parser.parse_args()
    for name, design in DESIGNS.items():
        if not options.words or any(word in name for word in options.words):
            shares = coverage(design, options.repetitions, options.bootstrapped)
            print(
                f"{name}: " + ", ".join(f"{what} {share:.3f}" for what, share in shares.items()), flush=True
            )

"""Tables I, II and IV of Andrews and Jia (2008), for 2 and 4 inequalities. Each cell that differs is listed.

    python replication/andrews_jia.py [--tables 1 2 4] [--repetitions 5000] [--draws 5000] [--n-jobs 2]

A cell differs if it is more than 2.58 standard errors from the paper's, counting the simulation error of both and
the paper's rounding. By chance alone, that happens to about one cell in a hundred.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.linalg import sqrtm, toeplitz
from scipy.optimize import brentq, nnls

import optmi
from optmi.inputs.checks import Array

Cell = tuple[
    str, float, float, float
]  # its label, our value, the paper's, and the difference that chance allows

Z = 2.58
N = 100
DESIGNS: dict[
    str, list[float]
] = {  # the first row of each Toeplitz correlation matrix, in the order of the paper's columns
    "p=4 Neg": [1, -0.9, 0.7, -0.5],
    "p=4 Zero": [1, 0, 0, 0],
    "p=4 Pos": [1, 0.9, 0.7, 0.5],
    "p=2 Neg": [1, -0.9],
    "p=2 Zero": [1, 0],
    "p=2 Pos": [1, 0.5],
}
BEST_KAPPA = [2.75, 1.5, 0.25, 2.75, 1.5, 0.75]  # section 6.2
TABLE_II: dict[str, tuple[dict[str, Any], list[float]]] = {
    "MMM/PA": ({"method": "pa", "statistic": "mmm"}, [0.20, 0.52, 0.46, 0.48, 0.62, 0.59]),
    "Max/PA": ({"method": "pa", "statistic": "max"}, [0.30, 0.55, 0.71, 0.48, 0.63, 0.66]),
    "SumMax/PA": ({"method": "pa", "statistic": "summax"}, [0.20, 0.54, 0.60, 0.48, 0.62, 0.59]),
    "QLR/PA": ({"method": "pa"}, [0.44, 0.52, 0.71, 0.58, 0.62, 0.65]),
    "QLR/t-Test/Best": ({"kappa": BEST_KAPPA}, [0.62, 0.69, 0.78, 0.65, 0.69, 0.72]),
    "QLR/t-Test/Auto": ({"eta": "simulated"}, [0.62, 0.69, 0.78, 0.65, 0.69, 0.72]),
}
TABLE_IV = {  # in thousandths: with normal draws, then with the bootstrap
    "N(0,1)": ([58, 58, 45, 44, 49, 52], [58, 55, 47, 50, 46, 51]),
    "t5": ([53, 50, 47, 48, 50, 49], [52, 51, 51, 53, 53, 52]),
    "t3": ([57, 52, 51, 48, 55, 54], [64, 60, 63, 66, 63, 65]),
    "t2": ([45, 44, 42, 40, 41, 43], [72, 67, 72, 73, 66, 72]),
    "uniform": ([55, 49, 45, 48, 49, 46], [47, 47, 45, 47, 46, 44]),
    "chi2(3)": ([91, 96, 65, 74, 83, 78], [54, 55, 46, 53, 52, 53]),
}


def table_1() -> list[Cell]:
    """Eta1 is the size correction for two inequalities at the left end of each interval of delta."""
    cells = []
    for delta in np.arange(-19, 20) / 20:
        tests = [optmi.AsymptoticTest([[1, delta], [delta, 1]], seed=seed) for seed in range(8)]
        found = [test.size_correction for test in tests]
        allowed = Z * np.std(found, ddof=1) * np.sqrt(1 + 1 / len(found)) + 0.0005
        cells.append((f"eta1({delta:+.2f})", float(np.mean(found)), tests[0].eta, float(allowed)))
    return cells


def alternatives(correlation: Array) -> Array:
    """(6.1) and (6.2), with the negative elements scaled so that the power envelope is 0.75 or 0.80."""
    if len(correlation) == 2:
        slacks, envelope = [(0,), (1,), (2,), (3,), (4,), (7,), ()], 0.75
    else:
        some, more = (1, 2, 3, 4), (1, 2, 3, 4, 7)
        slacks = [*((a, a) for a in more), *((a, 7) for a in some), *((a, a, a) for a in more)]
        slacks += [*((a, a, 7) for a in some), (0, 0), (0, 0, 0), (25, 25, 25), (25, 25), (25,), ()]
        envelope = 0.80
    test = optmi.AsymptoticTest(correlation)

    def mu(slack: tuple[int, ...], violation: float) -> list[float]:
        return [-violation] * (len(correlation) - len(slack)) + list(slack)

    def shortfall(slack: tuple[int, ...], violation: float) -> float:
        return float(test.power_envelope(mu(slack, violation)) - envelope)

    return np.array([mu(slack, brentq(partial(shortfall, slack), 0, 10)) for slack in slacks])


def table_2() -> list[Cell]:
    """Average asymptotic power. The paper's standard error is 0.0011, and that of its critical values about 0.003."""
    cells = []
    for at, (design, first_row) in enumerate(DESIGNS.items()):
        mu = alternatives(toeplitz(first_row))
        for row, (options, paper) in TABLE_II.items():
            own: dict[str, Any] = {
                name: value[at] if name == "kappa" else value for name, value in options.items()
            }
            power = optmi.AsymptoticTest(toeplitz(first_row), **own).average_power(mu)
            cells.append((f"{row}, {design}", power, paper[at], 0.005 + Z * np.sqrt(2) * 0.003))
    return sorted(cells, key=lambda cell: list(TABLE_II).index(cell[0].split(",")[0]))


def errors(name: str, random: np.random.Generator, shape: tuple[int, int]) -> Array:
    """Independent, with mean 0, and variance 1 where there is one."""
    if name.startswith("t"):
        freedom = int(name[1])
        return random.standard_t(freedom, shape) * (np.sqrt(1 - 2 / freedom) if freedom > 2 else 1)
    if name == "uniform":
        return random.uniform(-np.sqrt(3), np.sqrt(3), shape)
    return (
        (random.chisquare(3, shape) - 3) / np.sqrt(6) if name == "chi2(3)" else random.standard_normal(shape)
    )


def rejections(design: str, distribution: str, repetitions: int, draws: int, skip: bool = True) -> Array:
    """The largest null rejection probability with normal draws and with the bootstrap.

    Under a null each inequality binds or is far slack. The slacks and the sample's number are the model's
    parameters, so one fit tests every null in every sample.
    """
    p, root = len(DESIGNS[design]), sqrtm(toeplitz(DESIGNS[design]))
    random = np.random.default_rng([list(DESIGNS).index(design), list(TABLE_IV).index(distribution)])
    resamples, normals = random.integers(N, size=(draws, N)), random.standard_normal((draws, N)) / np.sqrt(N)
    shares = np.array([np.bincount(each, minlength=N) for each in resamples]) / N
    samples = [errors(distribution, random, (N, p)) @ root for _ in range(repetitions)]
    model = optmi.MomentInequalities(
        lambda w, theta: samples[round(float(theta["sample"]))] + [theta[f"slack {j}"] for j in range(p)],
        {"row": range(N)},
        {"sample": (0, repetitions - 1)} | {f"slack {j}": (0, 1e3) for j in range(p)},
    )
    fits = model.fit(draws=draws, resampling="normal"), model.fit(resamples=resamples)
    nulls = [np.array(null) for null in itertools.product((True, False), repeat=p) if any(null)]
    rejected = np.zeros((2, len(nulls)))
    warnings.filterwarnings("ignore", "The moment function does not trace")
    for number, rows in enumerate(samples):
        t, scores = (
            np.sqrt(N) * rows.mean(axis=0) / rows.std(axis=0),
            (rows - rows.mean(axis=0)) / rows.std(axis=0),
        )
        shift = shares @ scores
        # The normal draws here are not the fit's own, so they are shrunk by several times the error in a quantile.
        simulated = np.stack(
            [0.85 * normals @ scores, np.sqrt(N) * shift / np.sqrt(shares @ scores**2 - shift**2)]
        )
        for at, binding in enumerate(nulls):
            doubtful = may_reject(t, scores, simulated, binding) if skip else (True, True)
            for row in np.flatnonzero(doubtful):
                rejected[row, at] += fits[row].test([number, *(1e3 * ~binding)], method="rms").reject
    return rejected.max(axis=1) / repetitions


def may_reject(t: Array, scores: Array, simulated: Array, binding: Any) -> Any:
    """Most tests need not be run. A violated moment is always selected, and QLR is at least the largest squared
    violation, which gives a floor for each critical value."""
    violated = binding & (t < 0)
    if not violated.any():
        return False, False
    root = np.linalg.cholesky(scores[:, binding].T @ scores[:, binding] / N)
    multipliers = nnls(root.T, -np.linalg.solve(root, t[binding]))[0]
    statistic, worst = -multipliers @ t[binding], simulated[:, :, violated].min(axis=2)
    return np.mean(worst < -np.sqrt(statistic), axis=1) <= 0.051


def table_4(repetitions: int, draws: int, n_jobs: int) -> Iterator[Cell]:
    """Maximum null rejection probabilities at n = 100. The paper has 5,000 repetitions."""
    jobs = list(itertools.product(TABLE_IV, enumerate(DESIGNS)))
    tasks = (delayed(rejections)(design, name, repetitions, draws) for name, (_, design) in jobs)
    for ours, (name, (at, design)) in zip(Parallel(n_jobs, return_as="generator")(tasks), jobs):
        for row, test in enumerate(("Norm", "Boot")):
            paper = TABLE_IV[name][row][at] / 1000
            error = np.sqrt(paper * (1 - paper) * (1 / repetitions + 1 / 5000))
            yield f"{test} {name}, {design}", float(ours[row]), paper, Z * error + 0.0005


def report(title: str, found: Iterable[Cell]) -> None:
    print(f"\n{title}\n{'':32}   ours  paper  allowed")
    cells = []
    for label, ours, paper, allowed in found:
        mark = "  differs" * bool(abs(ours - paper) > allowed)
        print(f"{label:32} {ours:6.3f} {paper:6.3f} {allowed:8.3f}{mark}", flush=True)
        cells.append((label, ours, paper, allowed))
    differing = [label for label, ours, paper, allowed in cells if abs(ours - paper) > allowed]
    print(f"{len(cells) - len(differing)} of {len(cells)} agree. Differ: {'; '.join(differing) or 'none'}.")
    print(
        f"Ours less the paper's, on average: {np.mean([cell[1] - cell[2] for cell in cells]):+.4f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tables", type=int, nargs="+", choices=(1, 2, 4), default=[1, 2, 4])
    parser.add_argument("--repetitions", type=int, default=5000, help="of each cell of Table IV")
    parser.add_argument("--draws", type=int, default=5000, help="behind each critical value of Table IV")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    if 1 in options.tables:
        report("Table I: the size correction for two inequalities", table_1())
    if 2 in options.tables:
        report("Table II: average asymptotic power", table_2())
    if 4 in options.tables:
        title = f"Table IV: null rejection, {options.repetitions:,} repetitions and {options.draws:,} draws"
        report(title, table_4(options.repetitions, options.draws, options.n_jobs))


if __name__ == "__main__":
    main()

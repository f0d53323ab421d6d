"""How deep the search is: its shortfall from the best that is known, on a fixed bank of models and resamples.

``bank.json`` has each end's best known value and witness, each draw's least known A*, and what a baseline
reached on up to five seeds. The baseline is the search of release 9b9e8ab, under today's tests. It did not finish
some jobs. From the top of the repository:

    python -m benchmarks.bank                                   five seeds, beside the baseline
    python -m benchmarks.bank --set optmi.inequalities.ends.SWITCHES=0      without a heuristic
    python -m benchmarks.bank --first 5                         a placebo: the same search on other seeds
    python -m benchmarks.bank --effort 4 --save                 store whatever beats the best known

A heuristic earns its place if the score without it is worse than the placebo's.
"""

import argparse
import ast
import importlib
import json
import time
import warnings
import zlib
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import optmi
from benchmarks import ordinary
from optmi.resampling import draws
from tests.generated import inequality_models

STORE = Path(__file__).with_suffix(".json")
DRAWS, SHORT = 200, 0.01
BEYOND = (
    20.0  # standard errors. In a range of 1e8 a draw can be of that order, and its size then decides nothing
)
STATISTICAL = {
    "resamples",
    "normal",
    "standard deviations",
    "unseen events",
    "limit",
}  # the other streams are searches'

Run = dict[str, Any]


def generated(seed: int) -> optmi.MomentInequalities:
    return inequality_models.generate(seed)[1].model


JOBS: dict[str, tuple[Callable[[], optmi.MomentInequalities], dict[str, Any]]] = {
    **{
        f"generated {seed}, {method}": (partial(generated, seed), {"method": method})
        for seed in range(5000, 5028)
        for method in ("spur2", ("gms", "eb2s", "sn2s")[seed // 7 % 3])
    },
    **ordinary.JOBS,
}


def reseeded(seed: int) -> Any:
    """A context in which the searches have other random streams, and the draws have the same."""

    def key(purpose: bytes) -> int:
        return zlib.crc32(purpose, 0 if purpose.decode() in STATISTICAL else seed)

    return mock.patch.object(draws, "zlib", SimpleNamespace(crc32=key))


def measure(name: str, seed: int, probes: list[dict[str, float]] | None, **options: Any) -> Run:
    """One job's ends. Under SPUR also its draws, and critical values at some ``probes``, in standard errors."""
    declare, question = JOBS[name]
    with reseeded(seed), warnings.catch_warnings(action="ignore", category=optmi.OptmiWarning):
        fit, started = declare().fit(draws=DRAWS, progress=False, **options), time.process_time()
        found = fit.project(**question)
        run = {
            "seconds": time.process_time() - started,
            "ends": (found.conf_int().to_numpy() * [-1, 1]).ravel().tolist(),
            "marked": found.searches_disagree.to_numpy().ravel().tolist(),
            "proved": found.proved.to_numpy().ravel().tolist(),
            "witnesses": [dict(each) for pair in found.witnesses.values() for each in pair],
        }
        if question.get("method", "spur2").startswith("spur"):
            index, run["probes"] = fit.misspecification(), probes or run["witnesses"][:2]
            tests = [fit.test(theta, method="spur1") for theta in run["probes"]]
            upper = -index.draws["upper"].to_numpy()
            run["critical"] = [np.quantile(upper, 0.95), *(np.sqrt(each.critical_value) for each in tests)]
            run["draws"] = [upper.tolist(), *(np.sqrt(each._known.draws).tolist() for each in tests[:1])]
    return run


def improved(best: Run, run: Run) -> Run:
    """The best known of a job, with one more run."""
    farther = np.nan_to_num(run["ends"], nan=-np.inf) > np.nan_to_num(best.get("ends", np.nan), nan=-np.inf)
    best = best | {"ends": np.where(farther, run["ends"], best.get("ends", np.nan)).tolist()}
    points = [list(each.values()) for each in run["witnesses"]]
    best["witnesses"] = [
        points[at] if new else best["witnesses"][at] for at, new in enumerate(farther) if points
    ]
    if "draws" in run:
        best["probes"], best["draws"] = run["probes"], np.maximum(run["draws"], best.get("draws", -np.inf))
        best["draws"] = best["draws"].clip(max=BEYOND).round(3).tolist()
    return best


def score(best: Run, runs: list[Run]) -> dict[str, float]:
    """Sums over the ends of one job, in its mean run. A shortfall is a share of the best known width, up to 1."""
    known, ends = np.array(best["ends"]), np.array([run["ends"] for run in runs])
    width = np.repeat(known[::2] + known[1::2], 2)
    with np.errstate(invalid="ignore", divide="ignore"):
        short = np.where(np.isnan(ends), ~np.isnan(known), np.nan_to_num((known - ends) / width).clip(0, 1))
    marked, proved = (np.array([run[name] for run in runs]) for name in ("marked", "proved"))
    sums = {
        "shortfall": short,
        "short and unmarked": (short > SHORT) & ~marked,
        "marked": marked,
        "proved": proved,
    }
    return {"ends": len(known)} | {name: each.sum() / len(runs) for name, each in sums.items()}


def report(bank: dict[str, Run], found: dict[str, list[Run]]) -> None:
    """Print the score of some runs beside the baseline's, on the jobs that both have."""
    found = {name: runs for name, runs in found.items() if bank[name].get("baseline")}
    best = {name: reduce(improved, runs, bank[name]) for name, runs in found.items()}
    for label, runs_of in (("baseline", lambda name: bank[name]["baseline"]), ("now", found.get)):
        total = pd.DataFrame([score(best[name], runs_of(name)) for name in found]).sum()
        shares = ", ".join(f"{name} {value:.3%}" for name, value in (total[1:] / total["ends"]).items())
        print(f"{label}: {total['ends']:.0f} ends, {shares}")

    def critical(runs: list[Run]) -> np.ndarray:
        return np.minimum([run["critical"] for run in runs], BEYOND).mean(axis=0)

    robust = [name for name in found if "draws" in best[name]]
    if gaps := {name: critical(found[name]) - critical(bank[name]["baseline"]) for name in robust}:
        worst, every = min(gaps, key=lambda name: gaps[name].min()), np.concatenate(list(gaps.values()))
        print(
            f"critical values less the baseline's: mean {every.mean():+.4f}, least {every.min():+.4f} ({worst})"
        )
        behind = [
            best[name]["draws"] - np.minimum(run["draws"], BEYOND) for name in gaps for run in found[name]
        ]
        print(f"draws below the best known: mean {np.mean(behind):.4f}")


def save(bank: dict[str, Run]) -> None:
    """A line for each job."""
    lines = (json.dumps({name: job}, separators=(",", ":"))[1:-1] for name, job in bank.items())
    STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=[""], help="the jobs whose names hold one of these")
    parser.add_argument("--first", type=int, default=0, help="the first seed of the searches")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--effort", type=int, default=1)
    parser.add_argument("--set", nargs="+", default=[], help="constants to change, as module.NAME=value")
    parser.add_argument("--save", action="store_true")
    options, bank, found = parser.parse_args(), json.loads(STORE.read_text()), {}
    for path, value in (each.split("=") for each in options.set):
        module, constant = path.rsplit(".", 1)
        mock.patch.object(importlib.import_module(module), constant, ast.literal_eval(value)).start()
    seeds, real = (
        range(options.first, options.first + options.seeds),
        (ordinary.DATA / "airline.csv").exists(),
    )
    for name in JOBS:
        if any(word in name for word in options.only) and (real or "airline" not in name):
            probes = bank.setdefault(name, {}).get("probes")
            found[name] = runs = [measure(name, seed, probes, effort=options.effort) for seed in seeds]
            bank[name], seconds = (
                reduce(improved, runs, bank[name]),
                np.mean([run["seconds"] for run in runs]),
            )
            sums = score(bank[name], runs)
            print(f"{name}: {seconds:.1f} s, shortfall {sums['shortfall'] / sums['ends']:.2%}", flush=True)
    if options.save:
        save(bank)
    if any(bank[name].get("baseline") for name in found):
        report(bank, found)


if __name__ == "__main__":
    main()

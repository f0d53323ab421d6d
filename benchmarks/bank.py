"""A fixed bank of models on which to judge a change to the searches: does any end move, and how long does it take?

From the top of the repository:

    python -m benchmarks.bank before.json
    python -m benchmarks.bank after.json --against before.json
"""

import argparse
import importlib
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import optmi
from tests.generated import inequality_models, transport_models

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
airline, reading = map(importlib.import_module, ("airline", "reading"))

NOTICEABLE = 0.005  # of an interval's width
DATA = Path(os.environ.get("OPTMI_DATA", "../shared/data"))

Job = Callable[[], tuple[Any, list[dict[str, Any]]]]
"""Gives a fit, and the options of each ``project`` to ask of it."""


def generated(seed: int) -> tuple[Any, list[dict[str, Any]]]:
    fit = inequality_models.generate(seed)[1].model.fit(draws=200, seed=seed, progress=False)
    return fit, [{"method": "spur2"}, {"method": ("gms", "eb2s", "sn2s")[seed // 7 % 3]}]


def incomplete(seed: int) -> tuple[Any, list[dict[str, Any]]]:
    return transport_models.generate(seed)[1].model.fit(draws=19, seed=seed, progress=False), [{}]


def airlines() -> tuple[Any, list[dict[str, Any]]]:
    path = DATA / "airline.csv"
    markets = reading.read_airline(path) if path.exists() else airline.simulate()
    return airline.declare(markets).fit(draws=200, progress=False), [{"method": "gms"}, {"method": "spur2"}]


JOBS: dict[str, Job] = {
    **{f"inequalities {seed}": partial(generated, seed) for seed in range(5000, 5028)},
    "airline": airlines,
    **{f"transport {seed}": partial(incomplete, seed) for seed in range(5000, 5012)},
}


def measure(fit: Any, questions: list[dict[str, Any]]) -> dict[str, Any]:
    """Every interval, the number of ends that are marked, and the processor's time."""
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optmi.OptmiWarning)
        results = [fit.project(**options) for options in questions]
    return {
        "ends": np.vstack([each.conf_int() for each in results]).tolist(),
        "marked": sum(int(each.searches_disagree.to_numpy().sum()) for each in results),
        "seconds": time.process_time() - started,
    }


def outward(before: dict[str, Any], after: dict[str, Any]) -> np.ndarray:
    """How far each end moved outward, as a share of the wider interval. A set that vanishes counts as -1."""
    old, new = np.array(before["ends"]), np.array(after["ends"])
    width = np.fmax(np.ptp(old, axis=1), np.ptp(new, axis=1))[:, None]
    with np.errstate(invalid="ignore"):
        moves = np.nan_to_num((new - old) * [-1, 1] / width)
    return (moves + np.isnan(old) - np.isnan(new)).ravel()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", type=Path, help="where to save the results")
    parser.add_argument("--against", type=Path, help="the results of another run")
    parser.add_argument("--only", nargs="+", default=[""], help="the jobs whose names hold one of these")
    options = parser.parse_args()
    earlier, found = json.loads(options.against.read_text()) if options.against else {}, {}
    for name, job in JOBS.items():
        if not any(word in name for word in options.only):
            continue
        found[name] = now = measure(*job())
        options.path.write_text(json.dumps(found))
        line = f"{name}: {now['seconds']:.1f} s, {now['marked']} marked"
        if name in earlier:
            moves, then = outward(earlier[name], now), earlier[name]
            line += f"; was {then['seconds']:.1f} s, {then['marked']}; moves {moves.min():.2%} to {moves.max():.2%}"
        print(line, flush=True)


if __name__ == "__main__":
    main()

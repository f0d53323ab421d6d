"""An event study without parallel trends, by the method of Rambachan and Roth (2023).

    python examples/event_study.py [study.json] [--plot event_study.png]

With no path it simulates a panel whose treated units were already drifting upwards. A file holds "estimates" in order
of time without the reference period, their "variance" matrix, and "pre_periods".
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from reading import read_json, run, save

import optmi

KEYS = ("estimates", "variance", "pre_periods")
# Of the simulation: in each period after treatment, and from one period to the next.
EFFECT, DRIFT = 0.3, 0.03


def simulated(units: int = 1000) -> dict[str, Any]:
    """Differences in differences against period -1, and their variance clustered by unit."""
    rng, time = np.random.default_rng(0), np.arange(-5, 4)
    treated = np.arange(units) < units / 2
    noise = 0.2 * rng.normal(size=(units, len(time))).cumsum(axis=1)
    outcome = pd.DataFrame(np.outer(treated, DRIFT * time + EFFECT * (time >= 0)) + noise, columns=time)
    change = outcome.sub(outcome[-1], axis=0).drop(columns=-1)
    one, other = change[treated], change[~treated]
    variance = one.cov() / len(one) + other.cov() / len(other)
    return {"estimates": one.mean() - other.mean(), "variance": variance, "pre_periods": 4}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", nargs="?", type=Path, help="a JSON file of estimates")
    parser.add_argument("--plot", type=Path, help="where to save the two curves")
    given = parser.parse_args()
    if given.path:
        inputs = {key: value for key, value in read_json(given.path, KEYS).items() if key in KEYS}
    else:
        print(f"Simulated data, in which the true effect is {EFFECT}.\n")
        inputs = simulated()

    relative = optmi.models.event_study(**inputs, bound=1)
    print(relative, relative.project(), sep="\n\n", end="\n\n")

    smooth = optmi.models.event_study(**inputs, restriction="smoothness")
    curves = [relative.curve(), smooth.curve()]
    for curve in curves:
        print(f"{curve}\n\nZero enters the interval at the bound {curve.breakdown:.4g}.\n")

    if given.plot:
        figure, panels = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
        for curve, panel in zip(curves, panels):
            curve.plot(panel)
        save(figure, given.plot)


if __name__ == "__main__":
    run(main)

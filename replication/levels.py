"""The audit of levels: how often each default 5% test rejects the truth, on seeded, generated designs.

    python -m replication.levels --first 1000 --count 100 --n-jobs 2 [--families gmm ...] [--share 0.5]

The seeds go to the families in turn. The exit status is 1 if some size is over 10%, beyond simulation error.
"""

import argparse
import itertools
import sys
import time

import pandas as pd
from joblib import Parallel, delayed

from tests.levels import audit

SHOWN = ["question", "answered", "size", "power", "width", "refused", "fault"]


def one(family: str, seed: int, share: float) -> pd.DataFrame:
    started, design = time.process_time(), audit.draw(family, seed)
    found = audit.tally(design, seed, max(round(share * design.samples), 1))
    return found.assign(family=family, seed=seed, seconds=time.process_time() - started)


def by_question(rows: pd.DataFrame) -> pd.DataFrame:
    """The manual's table."""
    return rows.groupby(["family", "question"]).agg(
        designs=("seed", "count"),
        median=("size", "median"),
        largest=("size", "max"),
        power=("power", "median"),
        refused=("refused", "mean"),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--families", nargs="+", default=audit.FAMILIES, choices=audit.FAMILIES)
    parser.add_argument("--share", type=float, default=1.0, help="of each design's samples")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--csv", help="a file for every row")
    options = parser.parse_args()
    pairs = zip(itertools.cycle(options.families), range(options.first, options.first + options.count))
    tables = []
    for table in Parallel(options.n_jobs, return_as="generator_unordered")(
        delayed(one)(family, seed, options.share) for family, seed in pairs
    ):
        tables.append(table)
        print("{family} {seed}, {seconds:.0f} s: {design}".format(**table.iloc[0]))
        print(table[SHOWN].round(3).to_string(index=False), end="\n\n", flush=True)
    rows = pd.concat(tables, ignore_index=True)
    if options.csv:
        rows.to_csv(options.csv, index=False)
    print(by_question(rows).round(3).to_string(), end="\n\nThe worst five:\n")
    print(rows.nlargest(5, "size")[["seed", *SHOWN, "design"]].round(3).to_string(index=False))
    print(
        f"\nMedian size {rows['size'].median():.3f}, of {len(rows)} questions. Refused in every sample: "
        f"{(rows['answered'] == 0).sum()}, and in some: {rows['refused'].between(0, 1, 'neither').sum()}. "
        f"Faults: {rows['fault'].sum()}."
    )
    return int(rows["fault"].any())


if __name__ == "__main__":
    sys.exit(main())

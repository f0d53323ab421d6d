"""What the stress scripts share: their options, and the loop over seeds that counts what went wrong."""

import argparse
import time
import traceback
from collections import Counter
from collections.abc import Callable
from typing import Any

from joblib import Parallel, delayed


def parser(description: str, count: int) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--first", type=int, default=0, help="the first seed")
    found.add_argument("--count", type=int, default=count)
    found.add_argument("--seeds", type=int, nargs="+", help="in place of --first and --count")
    found.add_argument(
        "--twins", type=int, default=3, help="fit one seed in this many in plain coordinates too"
    )
    found.add_argument("--n-jobs", type=int, default=1)
    return found


def run(examine: Callable[..., Any], options: argparse.Namespace) -> int:
    """Print a line for each model and then the totals. The exit status is 1 if there was a fault."""
    seeds = options.seeds or range(options.first, options.first + options.count)
    totals = Counter({"crashes": 0})
    jobs = (delayed(_one)(examine, seed, seed % options.twins == 0) for seed in seeds)
    for line, counts in Parallel(options.n_jobs, return_as="generator_unordered")(jobs):
        print(line, flush=True)
        totals.update(counts)
    print(", ".join(f"{name}: {count}" for name, count in totals.items()))
    return int(totals["crashes"] + totals["unmarked short ends"] + totals["moved by units"] > 0)


def _one(examine: Callable[..., Any], seed: int, twin: bool) -> tuple[str, Counter[str]]:
    started = time.process_time()
    try:
        report = examine(seed, twin=twin)
    except Exception:
        return f"{seed} CRASH\n{traceback.format_exc()}", Counter(models=1, crashes=1)
    counts = {
        "models": 1,
        "empty sets": int(not report.ends),
        "ends": report.ends,
        "ends marked": report.marked,
        **report.others,
        "unmarked short ends": len(report.short),
        "moved by units": len(report.moved),
    }
    line = f"{seed} {report.label}: {time.process_time() - started:.1f} s, {report.marked} of {report.ends} marked"
    return line + "".join(f"\n    FAULT: {fault}" for fault in report.short + report.moved), Counter(counts)

"""Run the main job on generated moment inequality models, and try to beat each end with ``fit.test``.

From the top of the repository:  python -m scripts.stress_inequalities --first 0 --count 300 --n-jobs 2
"""

import argparse
import sys
import time
import traceback
from collections import Counter

from joblib import Parallel, delayed

from tests.generated.inequality_checks import examine


def run(seed: int, method: str, twins: int) -> tuple[str, Counter[str]]:
    started = time.process_time()
    try:
        report = examine(seed, method, twin=seed % twins == 0)
    except Exception:
        return f"{seed} CRASH\n{traceback.format_exc()}", Counter(models=1, crashes=1)
    counts = {
        "models": 1,
        "ends": report.ends,
        "ends marked": report.marked,
        "ends on a range": report.on_boundary,
        "models with unsolved draws": int(report.unsolved > 0),
        "unmarked short ends": len(report.short),
        "moved by units": len(report.moved),
    }
    seconds = time.process_time() - started
    line = f"{seed} {report.label}: {seconds:.1f} s, {report.marked} marked, {report.unsolved} unsolved"
    return line + "".join(f"\n    FAULT: {fault}" for fault in report.short + report.moved), Counter(counts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of --first and --count")
    parser.add_argument("--method", default="spur2")
    parser.add_argument(
        "--twins", type=int, default=3, help="fit one seed in this many in plain coordinates too"
    )
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = options.seeds or range(options.first, options.first + options.count)
    totals = Counter({"crashes": 0})
    jobs = (delayed(run)(seed, options.method, options.twins) for seed in seeds)
    for line, counts in Parallel(options.n_jobs, return_as="generator_unordered")(jobs):
        print(line, flush=True)
        totals.update(counts)
    print(", ".join(f"{name}: {count}" for name, count in totals.items()))
    return int(totals["crashes"] + totals["unmarked short ends"] + totals["moved by units"] > 0)


if __name__ == "__main__":
    sys.exit(main())

"""Project generated incomplete models, and try to beat each end with ``fit.test``.

From the top of the repository:  python -m scripts.stress_transport --first 0 --count 100 --n-jobs 2
"""

import argparse
import sys
import time
import traceback
from collections import Counter

from joblib import Parallel, delayed

from tests.generated.transport_checks import DRAWS, examine


def run(seed: int, draws: int, twins: bool) -> tuple[str, Counter[str]]:
    started = time.process_time()
    try:
        report = examine(seed, draws, twin=twins or seed % 3 == 0)
    except Exception:
        return f"{seed} CRASH\n{traceback.format_exc()}", Counter(models=1, crashes=1)
    counts = {
        "models": 1,
        "empty sets": int(not report.ends),
        "ends": report.ends,
        "ends marked": report.marked,
        "unmarked short ends": len(report.short),
        "moved by units": len(report.moved),
    }
    seconds = time.process_time() - started
    line = f"{seed} {report.label}: {seconds:.1f} s, {report.tested} tests, {report.marked} of {report.ends} marked"
    return line + "".join(f"\n    FAULT: {fault}" for fault in report.short + report.moved), Counter(counts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of --first and --count")
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--twins", action="store_true", help="fit every model in plain coordinates too")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = options.seeds or range(options.first, options.first + options.count)
    totals = Counter({"crashes": 0})
    jobs = (delayed(run)(seed, options.draws, options.twins) for seed in seeds)
    for line, counts in Parallel(options.n_jobs, return_as="generator_unordered")(jobs):
        print(line, flush=True)
        totals.update(counts)
    print(", ".join(f"{name}: {count}" for name, count in totals.items()))
    return int(totals["crashes"] + totals["unmarked short ends"] + totals["moved by units"] > 0)


if __name__ == "__main__":
    sys.exit(main())

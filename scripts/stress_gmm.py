"""Run the default GMM job on many generated models, and count what goes wrong.

From the top of the repository: python -m scripts.stress_gmm FIRST_SEED COUNT
"""

import argparse
import sys
import time
from collections import Counter

from tests.generated.gmm_checks import Verdict, judge
from tests.generated.gmm_models import generate


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of models")
    parser.add_argument("--draws", type=int, default=100, help="the draws of each bootstrap")
    options, counts = parser.parse_args(), Counter[str]()
    for seed in range(options.first, options.first + options.count):
        case = generate(seed)
        try:
            verdict = judge(case, options.draws)
        except Exception as error:
            verdict = Verdict(faults=[f"crash: {error!r}"])
        counts.update(f"versions {outcome}" for outcome in verdict.outcomes)
        counts.update({f"models with the fault '{fault.partition(':')[0]}'" for fault in verdict.faults})
        counts["models with a note on irregular draws or kinks"] += verdict.marked
        counts["models with such a note, whose intervals depend on the coordinates"] += verdict.moved
        counts["models with any fault"] += bool(verdict.faults)
        if verdict.faults:
            print(f"seed {seed}: {case}", *verdict.faults, sep="\n    ", flush=True)
    print(f"{options.count} models, two versions each, in {time.process_time():.0f} CPU seconds")
    for name, count in sorted(counts.items()):
        print(f"{count:6} {name}")
    return int(counts["models with any fault"] > 0)


if __name__ == "__main__":
    sys.exit(main())

"""Time every public call, at two sizes and with each method and solver. Then list the slowest.

python -m benchmarks.run                  everything, in an hour or two
python -m benchmarks.run --quick          the tables of docs/benchmarks.md, in ten minutes
python -m benchmarks.run gmm "transport"  the cases whose group or label holds one of the words
"""

import os

os.environ.update(
    dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "TQDM_DISABLE"), "1")
)

import argparse
import importlib

import optmi
from benchmarks import calls, jobs, solvers
from benchmarks.harness import Cost, measure

SLOWEST = 20


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument(
        "--cap", type=float, default=60, help="the processor seconds after which a job is stopped"
    )
    given = parser.parse_args()
    for name in optmi.__all__:
        getattr(optmi, name)
    for name in ("formulaic", "ot", "scipy.sparse.linalg"):
        importlib.import_module(name)
    costs: dict[str, Cost] = {}
    for group, cases in (jobs.GROUPS | ({} if given.quick else calls.GROUPS | solvers.GROUPS)).items():
        cases = [
            each
            for each in cases
            if any(word.lower() in f"{group}: {each.label}".lower() for word in given.words)
        ]
        if cases:
            print(f"\n## {group}\n\n| Job | Time | Memory | Beside it |\n|---|---|---|---|", flush=True)
        for case in cases:
            own = costs[f"{group}: {case.label}"] = measure(case, given.cap)
            beside = []
            for other in case.others if not own.error else ():
                cost = costs[f"{group}: {case.label}, {other.label}"] = measure(other, given.cap)
                times = "" if cost.error else f" ({float(f'{cost.seconds / own.seconds:.2g}'):g} times)"
                beside.append(
                    f"{other.label}: {cost}{times}" + (f", {cost.megabytes:,.0f} MB" * (cost.megabytes > 1e3))
                )
            print(f"| {case.label} | {own} | {own.megabytes:,.0f} MB | {'; '.join(beside)} |", flush=True)
    if not given.quick:
        print("\n## The slowest\n")
        timed = [(label, cost) for label, cost in costs.items() if cost.seconds >= 0]
        for label, cost in sorted(timed, key=lambda pair: -pair[1].seconds)[:SLOWEST]:
            print(f"- {label}: {cost}")


if __name__ == "__main__":
    main()

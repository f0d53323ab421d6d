"""Run every benchmark beside its baseline. Close other programs first.

python benchmarks/run.py [word ...]      only the cases whose label holds one of the words
"""

import subprocess
import sys
from pathlib import Path

FILES = ("solvers", "spur", "main_job", "inequality_tests", "linear", "sensitivity", "gmm", "transport")

if __name__ == "__main__":
    failed = []
    for name in FILES:
        print(f"== {name}", flush=True)
        if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *sys.argv[1:]]).returncode:
            failed.append(name)
    sys.exit(f"These stopped with an error: {', '.join(failed)}." if failed else 0)

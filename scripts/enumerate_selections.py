"""Compare the proved ends of small random linear models with those from trying every selection of moments.

From the top of the repository:  python -m scripts.enumerate_selections --count 200
"""

import argparse
import sys

from tests.inequalities.plain_proofs import enumeration_error

TOLERANCE = 1e-5  # of an interval's width

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=200)
    errors = [enumeration_error(seed) for seed in range(parser.parse_args().count)]
    print(
        f"{len(errors)} models, {errors.count(0.0)} empty; the largest error is {max(errors):.1e} of the width"
    )
    sys.exit(int(max(errors) > TOLERANCE))

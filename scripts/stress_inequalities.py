"""Run the main job on generated moment inequality models, and try to beat each end with ``fit.test``.

From the top of the repository:  python -m scripts.stress_inequalities --first 0 --count 300 --n-jobs 2
"""

import sys
from functools import partial

from scripts import stress
from tests.generated.inequality_checks import examine

if __name__ == "__main__":
    parser = stress.parser(__doc__, count=300)
    parser.add_argument("--method", default="spur2")
    options = parser.parse_args()
    sys.exit(stress.run(partial(examine, method=options.method), options))

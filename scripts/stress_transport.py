"""Project generated incomplete models, and try to beat each end with ``fit.test``.

From the top of the repository:  python -m scripts.stress_transport --first 0 --count 100 --n-jobs 2
"""

import sys
from functools import partial

from scripts import stress
from tests.generated.transport_checks import DRAWS, examine

if __name__ == "__main__":
    parser = stress.parser(__doc__, count=100)
    parser.add_argument("--draws", type=int, default=DRAWS)
    options = parser.parse_args()
    sys.exit(stress.run(partial(examine, draws=options.draws), options))

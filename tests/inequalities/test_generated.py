"""The quick part of ``scripts/stress_inequalities.py``."""

import numpy as np
import pytest

from tests.generated import inequality_checks
from tests.generated.inequality_checks import Job, examine
from tests.generated.inequality_models import generate

pytestmark = pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")


@pytest.mark.parametrize(
    ("seed", "method", "most_marked"),
    [
        (2, "spur2", 0),
        (9, "spur2", 0),
        (14, "spur2", 0),
        (17, "spur2", 0),
        (19, "spur2", 0),
        (1, "gms", 0),
        (20, "gms", 0),
        (2022, "spur2", 1),  # an island that is smaller than the step of the scan
        (47, "gms", 6),  # two mirror pieces, on kinks where most solves fail
        (23, "sn2s", 0),
        (39, "eb2s", 0),
    ],
)
def test_a_generated_model_has_no_unmarked_short_end(seed, method, most_marked):
    report = examine(seed, method, tests=25, twin=seed % 3 == 0)
    assert not report.short and not report.moved
    assert report.marked <= most_marked


def test_the_check_notices_an_end_that_is_short():
    job = Job(generate(8)[1], 8, "gms")
    job.ends = job.ends - [[0, 0], [0, 0.05 * np.ptp(job.ends[1])]]
    (fault,) = inequality_checks.short_ends(job, np.empty((0, 2)), 25, np.random.default_rng(0))
    assert fault.startswith("upper end of b1")

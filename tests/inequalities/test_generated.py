"""The quick part of ``scripts/stress_inequalities.py``."""

import numpy as np
import pytest

from optmi.search.minimise import Archive
from tests.generated import inequality_checks
from tests.generated.inequality_checks import Job, examine
from tests.generated.inequality_models import generate
from tests.inequalities import examples

pytestmark = pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_check_notices_an_end_that_is_short():
    job = Job(generate(8)[1], 8, "gms")
    job.ends = job.ends - [[0, 0], [0, 0.05 * np.ptp(job.ends[1])]]
    (fault,) = inequality_checks.short_ends(job, np.empty((0, 2)), 25, np.random.default_rng(0))
    assert fault.startswith("upper end of b1")


def test_an_end_of_a_union_is_in_doubt_if_the_other_parts_is_and_lies_near_it(monkeypatch):
    fit = examples.interval_model(0.3).fit(draws=200)
    gms, spur1 = (fit.project(method=each, alpha=0.045).conf_int().loc["mu"] for each in ("gms", "spur1"))
    behind = (spur1 - gms) * [-1, 1] / (gms["upper"] - gms["lower"])
    assert 0 < behind["lower"] < 0.1 < behind["upper"]
    monkeypatch.setattr(
        Archive,
        "confirmed",
        lambda self, side, needed: (
            self.objective.label != "GMS" and needed < np.inf and bool(self.reached.get(side))
        ),
    )
    assert fit.project(prove=False).searches_disagree.loc["mu"].tolist() == [True, False]


@pytest.mark.slow
def test_a_far_piece_that_only_a_vast_critical_value_accepts_is_found():
    job = Job(generate(9289)[1], 9289, "gms")
    far = job.case.theta(np.array([[-28.1, 33.8, 30.0, 17.4], [30.4, -1.0, 16.3, 23.0]]))
    assert all(map(job.accepts, far))
    assert (job.ends[:, 0] <= far).all() and (far <= job.ends[:, 1]).all()

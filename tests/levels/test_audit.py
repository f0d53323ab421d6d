"""A quick part of the audit of levels. ``replication/levels.py`` is the long run."""

import pandas as pd
import pytest
from scipy import stats

from tests.levels import audit

pytestmark = pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")


def test_the_audit_tells_a_short_interval_from_a_right_one_and_from_a_refusal():
    def ask(rng):
        z = rng.normal()
        ends = {"right": (z - 1.96, z + 1.96), "short": (z - 1.2, z + 1.2), "none": (z, float("nan"))}
        return {name: lambda each=each: audit.covering(each, 0.0, 9.0) for name, each in ends.items()}

    found = audit.tally(audit.Design("a normal mean", ask, 400), 0, 400).set_index("question")
    assert found["fault"].tolist() == [False, True, False] and found["refused"].tolist() == [0, 0, 1]
    assert found.loc["right", ["power", "width"]].tolist() == pytest.approx([1, 3.92])


@pytest.mark.slow
@pytest.mark.parametrize("family", audit.FAMILIES)
def test_a_family_keeps_its_level_and_has_power(family):
    """Over twelve designs together, with a tenth of each one's samples."""
    designs = {seed: audit.draw(family, seed) for seed in range(12)}
    rows = pd.concat([audit.tally(each, seed, each.samples // 10) for seed, each in designs.items()])
    answered, rejections = rows[["answered", "rejections"]].sum()
    assert stats.binom.sf(rejections - 1, answered, 0.06) > 0.001
    assert rows["power"].mean() > 0.4 and rows["refused"].mean() < 0.25

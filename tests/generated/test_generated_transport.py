"""A few generated incomplete models. ``scripts/stress_transport.py`` runs many."""

import pytest

from tests.generated.transport_checks import examine


# Choices with one and with four parameters, in wide ranges; odd origins; odd units; calendar years.
@pytest.mark.slow
@pytest.mark.parametrize(("seed", "twin"), [(0, False), (13, False), (24, True), (29, True), (33, False)])
def test_no_accepted_point_lies_beyond_an_end(seed, twin):
    report = examine(seed, tests=20, twin=twin)
    assert report.ends and not report.marked, report.label
    assert report.short + report.moved == [], report.label

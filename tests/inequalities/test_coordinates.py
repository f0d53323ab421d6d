"""Raw years, odd units and very wide ranges give the answers of the centred model."""

import numpy as np
import pytest

import optmi
from optmi.inputs.parameters import Box
from optmi.search.evolution import evolve
from optmi.search.frame import Frame
from optmi.search.whitening import fit_frame


def trend(centre, reach, degree=2, **options):
    """Bracketed outcomes in five years, on a polynomial in the year less ``centre``."""
    rng = np.random.default_rng(5)
    year = rng.integers(2011, 2016, 800)
    low = np.floor(2 * (0.2 * (year - 2013) + rng.normal(size=800))) / 2

    def moments(w, theta):
        line = sum(b * (w["year"] - centre) ** power for power, b in enumerate(theta.values()))
        return [
            (w["year"] == y) * gap
            for y in range(2011, 2016)
            for gap in (line - w["low"], w["low"] + 0.5 - line)
        ]

    ranges = {
        f"b{power}": (-(reach ** (degree - power)) * 3, reach ** (degree - power) * 3)
        for power in range(degree + 1)
    }
    return optmi.MomentInequalities(moments, {"year": year, "low": low}, ranges).fit(draws=200, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gms", "sn2s", "spur2"])
def test_the_leading_coefficient_does_not_depend_on_where_the_years_are_centred(method):
    centred, raw = (fit.project(method=method, targets=["b2"]) for fit in (trend(2013, 2), trend(0, 3000)))
    expected = centred.conf_int().to_numpy()
    assert raw.conf_int().to_numpy() == pytest.approx(expected, abs=0.01 * np.ptp(expected))
    assert not raw.searches_disagree.to_numpy().all()


def test_a_model_in_raw_years_exports_the_index_that_it_reports(tmp_path):
    raw, expected = trend(0, 3000), trend(2013, 2).formulation("index").solve().objective
    formulation = raw.formulation("index")
    assert formulation.solve().objective == pytest.approx(expected, abs=1e-5)
    formulation.write(tmp_path / "index.nl")
    assert (tmp_path / "index.nl").stat().st_size


@pytest.mark.slow
def test_ends_are_marked_when_rounding_hides_the_moments():
    """A quartic in years needs more digits than a float has."""
    found = trend(0, 3000, degree=4).project(method="gms", targets=["b4"])
    expected = trend(2013, 2, degree=4).project(method="gms", targets=["b4"]).conf_int().to_numpy()
    close = np.abs(found.conf_int().to_numpy() - expected) < 0.01 * np.ptp(expected)
    assert (close | found.searches_disagree.to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize("reach", [1e4, 1e8, 1e12])
def test_a_wider_range_changes_neither_the_index_nor_the_interval(reach):
    rng = np.random.default_rng(2)
    price = rng.uniform(1, 3, 250)
    data = {"price": price, "low": 2 * price + rng.normal(size=250)}

    def fit(reach):
        def moments(w, theta):
            return [theta["b"] * w["price"] - w["low"], w["low"] + 0.8 - theta["b"] * w["price"]]

        return optmi.MomentInequalities(moments, data, {"b": (-reach, reach)}).fit(draws=200)

    slopes = np.linspace(1.5, 3, 15001)[:, None]
    gaps = slopes * price - data["low"]
    index = np.maximum(-gaps.mean(axis=1), gaps.mean(axis=1) - 0.8) / gaps.std(axis=1)
    wide = fit(reach)
    assert wide.misspecification().estimate == pytest.approx(index.min(), abs=2e-4)
    assert wide.project().conf_int().to_numpy() == pytest.approx(
        fit(10).project().conf_int().to_numpy(), abs=1e-5
    )


def test_a_set_that_runs_to_the_box_keeps_its_other_end_precise():
    x = np.random.default_rng(0).normal(size=(400, 2))

    def ends(reach):
        model = optmi.MomentInequalities(
            lambda w, t: [t["a"] - w["x"][:, 0] - t["b"] ** 2, t["a"] - w["x"][:, 1] + t["b"] - 1],
            {"x": x},
            {"a": (-reach, reach), "b": (-3, 3)},
        )
        return model.fit(draws=100).project(method="gms", targets=["a"]).conf_int().loc["a"].tolist()

    assert ends(1e9) == pytest.approx([ends(5)[0], 1e9], abs=1e-3)


def test_a_fitted_frame_whitens_collinear_functions():
    design = np.vander(np.arange(1990.0, 1995), 3, increasing=True)
    box = Box.parse({"a": (-1e8, 1e8), "b": (-1e5, 1e5), "c": (-10, 10)})
    frame = fit_frame(lambda points: points @ design.T, box, np.zeros(3), 0.05)
    assert np.linalg.cond(design) > 1e12
    assert np.linalg.cond(design @ frame.axes) < 10


def test_evolution_finds_the_floor_of_a_staircase():
    frame, random = (
        Frame.of_box(Box.parse({"a": (-8, 8), "b": (-8, 8)}), np.zeros(2)),
        np.random.default_rng(0),
    )
    start = np.array([-6.0, 7.0])
    point = evolve(
        lambda at, _: np.floor(20 * np.abs(at - [3, -5])).sum(),
        frame,
        start,
        np.full(2, 2.0),
        0.5,
        2000,
        random,
    )
    assert point == pytest.approx([3, -5], abs=0.05)
    assert start.tolist() == [-6, 7]


def test_qlr_passes_over_far_thetas_where_the_moments_are_collinear():
    """Far from the data, each bracket's two moments are nearly each other's negatives."""
    rng = np.random.default_rng(1)
    data = {"x": rng.uniform(1, 2, 300), "low": rng.normal(size=300), "high": rng.normal(1, size=300)}

    def ends(reach):
        model = optmi.MomentInequalities(
            lambda w, t: [t["b"] * w["x"] - w["low"], w["high"] - t["b"] * w["x"]],
            data,
            {"b": (-reach, reach)},
        )
        return model.fit(draws=100).project(method="gms", statistic="qlr").conf_int().to_numpy()

    assert ends(1e8) == pytest.approx(ends(5), abs=1e-5)

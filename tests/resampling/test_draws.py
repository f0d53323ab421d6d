"""A draw depends on the seed and its own number alone."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import optmi
from optmi.resampling.draws import Resampler, chunks, generator, quantile


def test_a_draw_is_the_same_in_any_chunk_and_any_number_of_draws():
    whole = Resampler.parse(7, 30, seed=3).indices(range(30))
    for size in (1, 4, 29):
        parts = [Resampler.parse(7, 30, seed=3).indices(run) for run in reversed(chunks(30, size))]
        assert np.array_equal(np.vstack(parts[::-1]), whole)
    assert np.array_equal(Resampler.parse(7, 1000, seed=3).indices(range(30)), whole)
    assert not np.array_equal(Resampler.parse(7, 30, seed=4).indices(range(30)), whole)


def test_picks_are_uniform_and_independent_within_and_between_draws():
    picks, other = (Resampler.parse(5, 4000, seed).indices(range(4000)) for seed in (0, 1))
    for first, second in [
        (picks[:, 0], picks[:, 1]),
        (picks[:-1, 0], picks[1:, 0]),
        (picks[:-1, -1], picks[1:, 0]),
        (picks[:-1, 1], picks[1:, 0]),
        (picks[:, 0], other[:, 0]),
    ]:
        assert stats.chisquare(np.bincount(5 * first + second, minlength=25)).pvalue > 1e-3


def test_each_seed_purpose_and_draw_has_its_own_stream():
    keys = [(seed, purpose, draw) for seed in range(3) for purpose in ("a", "b") for draw in range(3)]
    first, again = ([generator(*key).integers(2**62, size=20).tolist() for key in keys] for _ in range(2))
    assert first == again and len(set(np.ravel(first))) == 20 * len(keys)


def test_counts_tally_the_given_resamples():
    resampler = Resampler.parse(3, 1000, 0, [[0, 0, 2], [1, 1, 1], [2, 1, 0]])
    assert resampler.draws == 3
    assert resampler.counts(range(1, 3)).tolist() == [[0, 3, 0], [1, 1, 1]]
    assert resampler.counts(range(3), groups=np.array([0, 1, 0])).tolist() == [[3, 0], [0, 3], [2, 1]]
    assert resampler.indices(range(1)).tolist() == [[0, 0, 2]]


@pytest.mark.parametrize(("units", "draws"), [(3, 2), (100_000, 11), (2_000_000, 3)])
def test_chunks_hold_each_draw_once(units, draws):
    assert [draw for run in Resampler.parse(units, draws, 0).chunks() for draw in run] == list(range(draws))


@pytest.mark.parametrize("family", ["inequalities", "gmm"])
def test_memory_does_not_grow_with_draws_times_rows(family):
    data = {"y": np.random.default_rng(0).normal(size=20_000)}

    def work(draws):
        if family == "gmm":
            return optmi.GMM.from_formula("y ~ 1", data).fit().bootstrap(draws=draws).conf_int()
        return (
            optmi.MomentInequalities(lambda w, theta: w["y"], data, {})
            .fit(draws=draws)
            .test(method="gms")
            .pvalue
        )

    def peak(draws):
        tracemalloc.start()
        try:
            work(draws)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    work(20)  # what is imported on first use would count in the first peak
    assert peak(600) - peak(200) < 400 * 20_000  # a byte for each row of each further draw


@pytest.mark.parametrize(
    ("draws", "alpha", "expected"), [(1000, 0.05, 950), (999, 0.05, 950), (100, 0.07, 93)]
)
def test_the_quantile_is_the_order_statistic_that_rounds_up(draws, alpha, expected):
    assert quantile(np.random.default_rng(0).permutation(draws) + 1.0, alpha) == expected


def test_a_draw_that_is_not_a_number_is_never_left_out():
    with pytest.raises(FloatingPointError, match="Draw 1 "):
        quantile(np.array([0.0, np.nan, 2.0]), 0.5)

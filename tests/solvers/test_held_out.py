import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncsd import InputError
from ncsd.solvers.completion import complete
from ncsd.solvers.completion.central import Settings
from ncsd.solvers.completion.judged import complete_judged
from ncsd.solvers.grouse import Tracker
from ncsd.solvers.grouse.filler import Filler, ranks_to_try
from ncsd.solvers.grouse.judged import complete_sparse_judged
from ncsd.solvers.held_out import Entries, HeldOut, search_rank
from tests.solvers.low_rank_cases import error, fill_error, hide, outages, planted, readings
from tests.support import measured

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def completed(sample, rank=None, **how):
    judged = complete_judged(sample, rank, Settings(), **how)
    return judged.completion.filled, judged.score


def follow(sample, ranks, plain=False, non_negative=False):
    trackers = [Tracker(sample.shape[1], rank) for rank in ranks]
    filler = Filler(trackers, plain=plain, non_negative=non_negative, seed=0)
    return np.array([filler.update(row).filled for row in sample]), filler


def tracked(sample, rank=2, **how):
    filled, filler = follow(sample, [rank], **how)
    return filled, filler.score


@pytest.mark.parametrize("best", [1, 2, 5, 7, 9, 23, 30])
def test_the_search_finds_the_lowest_rank_that_is_as_good_as_any(best):
    rank, tried = search_rank(lambda rank: 0.1 + max(best - rank, 0), 30)
    assert rank == best
    assert len(tried) <= 14


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_planted_rank_is_found(noise):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(500, 5)) @ rng.normal(size=(5, 40))
    sample = hide(truth + noise * rng.normal(size=truth.shape), 0.7, rng)
    judged = complete_judged(sample, None, Settings())
    assert (judged.completion.rank, judged.model.centred) == (5, False)
    assert error(judged.completion.filled, truth) <= noise / 2 + 1e-9
    assert not noise or follow(sample, [4, 5, 8])[1].tracker.rank == 5


def test_the_entries_that_score_choose_nothing():
    sample = hide(readings(0), 0.7, np.random.default_rng(0))
    spoilt = sample.copy()
    spoilt[HeldOut(Entries.of_table(sample), 0, False).scoring.at] *= 50
    clean, other = (complete_judged(table, None, Settings()) for table in (sample, spoilt))
    assert (clean.model, clean.tried) == (other.model, other.tried)
    assert np.array_equal(clean.score.sample[:, 1:], other.score.sample[:, 1:])
    assert other.score.error > 0.9
    assert min(clean.tried.values()) > 0.7 * clean.score.error  # nor are those that choose fitted


@pytest.mark.parametrize("fill", [completed, tracked])
@pytest.mark.parametrize("length", [1, 25])
def test_the_reported_error_is_near_that_of_the_real_gaps(fill, length):
    truth = readings(1, 600, 60) / readings(1, 600, 60).mean(axis=0)
    sample = outages(truth, 0.3, length, np.random.default_rng(0))
    filled, score = fill(sample)
    assert 0.9 < score.error / fill_error(filled, truth, sample) < 1.25
    means = fill_error(np.nanmean(sample, axis=0), truth, sample)
    assert score.column_means_error == pytest.approx(means, rel=0.15)


@pytest.mark.parametrize("fill", [completed, tracked])
@pytest.mark.parametrize("seed", range(2))
def test_noise_does_not_beat_column_means(fill, seed):
    rng = np.random.default_rng(seed)
    assert not fill(hide(rng.normal(5, 1, (150, 20)), 0.7, rng))[1].beats_column_means


@pytest.mark.parametrize("fill", [completed, tracked])
def test_measured_traffic_is_filled_far_better_than_by_column_means(fill):
    truth = np.load(measured("traffic/abilene2004.npz"))["traffic"][:200].astype(float)
    sample = hide(truth, 0.7, np.random.default_rng(0))
    filled, score = fill(sample, 5)
    ours, plain, means = (
        fill_error(each, truth, sample)
        for each in (filled, fill(sample, 5, plain=True)[0], np.nanmean(sample, axis=0))
    )
    assert score.beats_column_means
    assert ours < min(0.7 * means, 0.95 * plain)


def test_an_exact_table_with_few_entries_is_not_lost_by_holding_some_out():
    truth, sample = planted(3, 30, 30, 3, 0.4)
    assert error(complete(sample, 3).filled, truth) < 1e-6
    assert error(completed(sample, 3)[0], truth) < 1e-6


def uneven(seed):
    """Exactly of rank 3, but with columns so unlike in size that a plain fit is slow."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(100, 3)) @ rng.normal(size=(3, 40)) * rng.lognormal(0, 1.5, 40)
    return truth, hide(truth, 0.5, rng)


@pytest.mark.parametrize(("seed", "decimals", "most"), [(1, 15, 1e-9), (1, 2, 3e-3)])
def test_a_table_that_is_slow_to_fit_is_still_recovered(seed, decimals, most):
    truth, sample = uneven(seed)
    assert error(completed(sample.round(decimals), 3)[0], truth) < most


def test_a_huge_column_does_not_make_a_fit_exact():
    sample = hide(readings(0, 100, 5), 0.8, np.random.default_rng(0))
    sample[:, 0] = 1.7e9
    assert complete_judged(sample, 2, Settings()).model.centred


def test_rows_in_no_order_are_not_interpolated():
    rng = np.random.default_rng(0)
    sample = hide(readings(0, 150, 20), 0.7, rng)
    assert complete_judged(sample, 2, Settings()).model.interpolated
    assert not complete_judged(rng.permutation(sample), 2, Settings()).model.interpolated
    assert follow(sample, [2])[1].blended
    assert not follow(rng.permutation(sample), [2])[1].blended


def test_a_streams_error_counts_the_times_when_nothing_arrives():
    truth = readings(1, 600, 60) / readings(1, 600, 60).mean(axis=0)
    sample = hide(truth, 0.9, np.random.default_rng(0))
    sample[np.arange(600) % 100 > 70] = np.nan
    filled, score = tracked(sample)
    assert 0.85 < score.error / fill_error(filled, truth, sample) < 1.2


@pytest.mark.parametrize("fill", [completed, tracked])
def test_only_fills_are_kept_from_being_negative(fill):
    sample = planted(0, 100, 20, 2)[1]
    filled, score = fill(sample, 2, non_negative=True)
    gaps = np.isnan(sample)
    assert filled[gaps].min() == score.sample[:, 1].min() == 0
    assert np.array_equal(filled[~gaps], sample[~gaps])


@pytest.mark.parametrize("fill", [completed, tracked])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_does_not_matter(fill, unit):
    sample = hide(readings(2, 100, 15), 0.7, np.random.default_rng(0))
    (filled, score), (scaled, other) = fill(sample), fill(sample * unit)
    assert error(scaled / unit, filled) < 1e-6
    assert (other.error, other.beats_column_means) == (pytest.approx(score.error), True)


def test_a_tiny_table_needs_a_rank_and_gets_no_score():
    sample = planted(0, 4, 5, 1)[1]
    assert completed(sample, 1)[1] is None
    with pytest.raises(InputError, match="give --rank"):
        completed(sample)


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_any_table_keeps_its_entries_and_gets_finite_fills(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 30, 2)
    table = rng.lognormal(0, 3, shape) * rng.choice([0, 1, -1], shape[1]) + rng.integers(2)
    sample = hide(table, rng.choice([0.3, 0.9, 1]), rng)
    sample[0] = table[0]
    sample[:, 0] = table[:, 0]
    seen, entries = ~np.isnan(sample), Entries.of_table(sample)
    rank = None if HeldOut(entries, 0, False).enough else 1
    judged = complete_judged(sample, rank, Settings(max_iterations=20))
    for filled in (judged.completion.filled, follow(sample, ranks_to_try(shape[1])[:3])[0]):
        assert np.isfinite(filled).all()
        assert np.array_equal(filled[seen], sample[seen])
    if seed % 8 == 0:
        score = complete_sparse_judged(entries, 1, non_negative=False, seed=0, max_passes=1)[1]
        assert rank or np.isfinite(score.error)

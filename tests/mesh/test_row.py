"""The filter that makes an RTT of samples."""

import numpy as np
import pytest

from ncsd.mesh.row import Row


def after(samples_ms, *, gap_s=1.0, first=(10.0,) * 10, **options):
    """The row, and the shifts that these samples confirmed."""
    row, shifts = Row(), []
    for turn, rtt_ms in enumerate([*first, *samples_ms]):
        if rtt_ms is None:
            row.lose(turn * gap_s)
        else:
            shifts.append(row.answer(rtt_ms, turn * gap_s, **options))
    return row, [*filter(None, shifts)]


@pytest.mark.parametrize(
    ("samples_ms", "rtt_ms", "shifts"),
    [
        pytest.param([900], 10, [], id="a spike"),
        pytest.param([60, 30, 90, 10], 10, [], id="a queue"),
        pytest.param([60, 30, 90, 45], 30, [20], id="a queue that stays"),
        pytest.param([60] * 4, 60, [50], id="a longer route"),
        pytest.param([60, None, 60, 60, 60], 60, [50], id="a longer route, with a loss"),
        pytest.param([11.5] * 4, 11.5, [1.5], id="a slightly longer route"),
        pytest.param([2], 2, [-8], id="a shorter route"),
        pytest.param([10.5] * 10, 10.5, [], id="a drift"),
        pytest.param([10.05, 10.02, 10.08, 10.04, 10.03], 10, [], id="jitter"),
        pytest.param([None] * 5, 10, [], id="losses"),
        pytest.param([None] * 6, None, [], id="a cut"),
        pytest.param([None] * 6 + [30], 30, [20], id="a way round a cut"),
    ],
)
def test_what_a_row_makes_of_its_samples(samples_ms, rtt_ms, shifts):
    row, found = after(samples_ms)
    assert (row.rtt_ms, found) == (rtt_ms, shifts)


def test_samples_that_left_together_are_no_rise():
    assert after([110] * 5, gap_s=0.03)[0].rtt_ms == 10


def test_an_odd_sample_does_not_bear_the_floor_out():
    assert after([10, 60])[0].measured_at == 10


def test_a_loss_that_is_known_after_a_later_answer_is_not_in_a_row():
    row, _ = after([])
    row.lose(row.measured_at - 1)
    assert row.failures == 0


@pytest.mark.parametrize(
    ("first_ms", "shifts"), [([11.5], []), ([11.5] * 2, [-1.5]), ([40], [-30])]
)
def test_one_slow_first_sample_is_no_shift(first_ms, shifts):
    assert after([10], first=first_ms)[1] == shifts


def test_a_first_sample_above_its_prediction_waits_for_a_second():
    row = Row(expected_ms=20)
    row.answer(90, 0)
    assert row.rtt_ms is None
    row.answer(50, 1)
    assert row.rtt_ms == 50


def test_heavy_jitter_is_seldom_taken_for_a_shift():
    samples_ms = (10 + np.random.default_rng(0).exponential(3, 5000)).tolist()
    assert len(after(samples_ms, first=())[1]) <= 6


@pytest.mark.parametrize(
    ("samples_ms", "rtt_ms"), [([18], 18), ([90], 19), ([90, 80, 70], 19), ([90, 80, 70, 75], 75)]
)
def test_where_rtts_do_not_last_the_latest_stands_but_a_spike_is_capped(samples_ms, rtt_ms):
    assert after(samples_ms, restless=True)[0].rtt_ms == rtt_ms

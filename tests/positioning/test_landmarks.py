import numpy as np
import pytest

from ncsd.positioning import predict_matrix
from ncsd.positioning.model.landmarks import solve_landmarks
from ncsd.simulation.worlds import synthetic_world

RTT_MS = synthetic_world(45, seed=3).rtt_ms


def solve(rtt_ms, previous=None, epoch=None, seed=0):
    previous = previous or [None] * len(rtt_ms)
    return solve_landmarks(rtt_ms, previous, epoch=epoch, rng=np.random.default_rng(seed))


def error(sources, targets, true_ms, model):
    predicted = predict_matrix(sources, targets, model).rtt_ms
    return np.median(np.abs(predicted[true_ms > 0] / true_ms[true_ms > 0] - 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [2, 3, 9, 32])
def test_landmarks_reproduce_their_rtts(count):
    rtt_ms = RTT_MS[:count, :count]
    solved = solve(rtt_ms)
    assert len({position.epoch for position in solved}) == 1
    assert error(solved, solved, rtt_ms, "auto") < 0.03
    assert count < 32 or error(solved, solved, rtt_ms, "rnc") < 0.05


@pytest.mark.filterwarnings("error")
def test_only_a_lone_landmark_needs_no_measurement():
    assert solve(np.zeros((1, 1)))[0]
    assert solve(np.full((3, 3), np.nan)) == [None] * 3
    rtt_ms = RTT_MS[:12, :12].copy()
    rtt_ms[4], rtt_ms[:, 4] = -1, np.inf
    rtt_ms[7] = np.nan
    assert [row for row, position in enumerate(solve(rtt_ms)) if not position] == [4]


@pytest.mark.filterwarnings("error")
def test_two_islands_each_fit():
    rtt_ms = RTT_MS[:20, :20].copy()
    rtt_ms[:10, 10:] = rtt_ms[10:, :10] = np.nan
    solved = solve(rtt_ms)
    assert error(solved, solved, rtt_ms, "auto") < 0.05


@pytest.mark.parametrize("knows_epoch", [True, False])
def test_positioned_hosts_become_landmarks_without_moving(positions, knows_epoch):
    epoch = positions[0].epoch if knows_epoch else None
    assert solve(RTT_MS[13:, 13:], positions[13:], epoch) == positions[13:]


@pytest.mark.parametrize("model", ["refined", "rnc"])
def test_newcomers_join_the_basis(positions, model):
    solved = solve(RTT_MS[:32, :32], [None] * 8 + positions[8:32], positions[0].epoch)
    assert error(solved[:8], positions[32:], RTT_MS[:8, 32:], model) < 0.08


@pytest.mark.parametrize("model", ["refined", "rnc"])
def test_a_landmark_whose_rtts_changed_moves_alone(positions, model):
    rtt_ms = RTT_MS.copy()
    rtt_ms[0, 1:] += 80
    rtt_ms[1:, 0] += 80
    solved = solve(rtt_ms[:32, :32], positions[:32], positions[0].epoch)
    assert solved[1:] == positions[1:32]
    assert error(solved[:1], positions[32:], rtt_ms[:1, 32:], model) < 0.08


def test_an_outgrown_basis_is_replaced():
    small = solve(RTT_MS[:4, :4])
    grown = solve(RTT_MS[:32, :32], small + [None] * 28, small[0].epoch, seed=1)
    assert len({position.epoch for position in grown} | {small[0].epoch}) == 2
    assert error(grown, grown, RTT_MS[:32, :32], "rnc") < 0.05

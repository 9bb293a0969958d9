import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm

from ncsd import InputError
from ncsd.solvers.grouse import Tracker, complete_sparse
from tests.solvers.low_rank_cases import (
    distance,
    error,
    hide,
    skew,
    subspace,
    unseen_error,
    vectors,
)
from tests.support import measured

every_step = pytest.mark.parametrize("step", ["auto", "constant", "diminishing"])


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def feed(tracker, rows):
    return [tracker.update(row) for row in rows]


def trained(rng, step="auto"):
    truth, tracker = subspace(rng, 40, 3), Tracker(40, 3, step=step)
    feed(tracker, vectors(rng, truth, 700, 0.5))
    return truth, tracker


def test_the_papers_case_converges_within_3000_vectors(rng):
    truth, tracker = subspace(rng, 700, 10), Tracker(700, 10)
    updates = feed(tracker, vectors(rng, truth, 3000, 0.17))
    assert distance(tracker.basis, truth) < 1e-6
    assert updates[-1].residual < 1e-6
    assert tracker.changes == 0


@every_step
@pytest.mark.parametrize("scale", [1e-280, 1, 1e280])
def test_any_scale_works(rng, step, scale):
    truth, tracker = subspace(rng, 40, 3), Tracker(40, 3, step=step)
    feed(tracker, scale * vectors(rng, truth, 600, 0.5))
    whole = scale * truth @ [1, 2, 3]
    assert error(tracker.update(hide(whole, 0.5, rng)).filled, whole) < 1e-6
    assert skew(tracker.basis) < 1e-12


def test_a_large_offset_does_not_mask_the_rest(rng):
    truth, offset, tracker = subspace(rng, 60, 3), rng.uniform(50, 150, 60), Tracker(60, 4)
    feed(tracker, offset + vectors(rng, truth, 1500, 0.4))
    assert distance(tracker.basis, truth) < 1e-4


def test_the_constant_step_is_equation_12(rng):
    tracker, vector = Tracker(30, 3, step="constant", rate=0.4), hide(rng.normal(size=30), 0.5, rng)
    u, seen = tracker.basis, ~np.isnan(vector)
    w = np.linalg.lstsq(u[seen], vector[seen])[0]
    p, r = u @ w, np.nan_to_num(vector - u @ w)
    norm = np.linalg.norm
    angle = 0.4 * norm(r) * norm(p) / (30 * np.nanmean(vector**2))
    u += np.outer(np.sin(angle) * r / norm(r) + (np.cos(angle) - 1) * p / norm(p), w / norm(w))
    assert tracker.update(vector).residual == pytest.approx(norm(r) / norm(vector[seen]))
    assert np.allclose(tracker.basis, u, atol=1e-13)


def test_on_noise_the_default_step_shrinks_below_a_constant_one(rng):
    truth = subspace(rng, 60, 3)
    rows = vectors(rng, truth, 2000, 0.4, noise=0.03)
    auto, constant = Tracker(60, 3), Tracker(60, 3, step="constant")
    feed(auto, rows), feed(constant, rows)
    assert distance(auto.basis, truth) < 0.5 * distance(constant.basis, truth)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_each_abrupt_change_is_flagged_once_and_recovered_from(rng, noise):
    tracker = Tracker(100, 4)
    for part in range(3):
        truth = subspace(rng, 100, 4)
        updates = feed(tracker, vectors(rng, truth, 900, 0.3, noise))
        flags = [index for index, update in enumerate(updates) if update.changed]
        assert len(flags) == bool(part)
        assert all(index < 20 for index in flags)
        assert distance(tracker.basis, truth) < max(15 * noise, 1e-6)


def test_a_change_of_amplitude_is_no_change_of_subspace(rng):
    truth, tracker = trained(rng)
    for scale in (1e6, 1e-9, 5):
        feed(tracker, scale * vectors(rng, truth, 60, 0.5))
    assert tracker.changes == 0
    assert distance(tracker.basis, truth) < 1e-8


def test_a_rotating_subspace_is_followed(rng):
    spin = rng.normal(size=(60, 60))
    rotation, first = expm(1e-4 * (spin - spin.T)), subspace(rng, 60, 3)
    truth, tracker = first, Tracker(60, 3)
    for _ in range(1500):
        truth = rotation @ truth
        tracker.update(vectors(rng, truth, 1, 0.4)[0])
    assert distance(first, truth) > 1
    assert distance(tracker.basis, truth) < 0.05


def test_on_chlorine_the_default_beats_every_constant_step(rng):
    truth = np.load(measured("streams/chlorine.npz"))["data"].astype(float)
    sample = hide(truth, 0.2, rng)

    def score(**options):
        filled = [update.filled for update in feed(Tracker(166, 6, **options), sample)]
        return unseen_error(np.array(filled), truth, sample)

    assert score() < min(score(step="constant", rate=rate) for rate in (0.1, 0.3, 0.6, 1, 1.5))


@every_step
def test_a_vector_that_says_nothing_leaves_the_subspace_alone(rng, step):
    _, tracker = trained(rng, step)
    before, few = tracker.basis, np.full(40, np.nan)
    few[:3] = 1, 2, 3
    for vector in (np.full(40, np.nan), np.zeros(40), hide(np.zeros(40), 0.5, rng), few):
        update = tracker.update(vector)
        assert (update.residual, update.changed) == (None, False)
        assert np.isfinite(update.filled).all()
    for vector in (np.full(40, np.inf), np.ones(39), "text"):
        with pytest.raises(InputError, match="a vector"):
            tracker.update(vector)
    assert np.array_equal(tracker.basis, before)


@pytest.mark.parametrize("size", [3, 1e308])
def test_one_wild_entry_is_shrugged_off(rng, size):
    truth, tracker = trained(rng)
    wild = truth @ [1, 1, 1]
    wild[4] = size
    feed(tracker, [wild, *vectors(rng, truth, 5, 0.5)])
    assert distance(tracker.basis, truth) < 1e-8
    assert tracker.changes == 0


@every_step
@settings(max_examples=40, deadline=None)
@given(arrays(float, (40, 5), elements=st.floats(allow_infinity=False, allow_nan=True)))
def test_no_stream_corrupts_the_tracker(step, rows):
    tracker = Tracker(5, 2, step=step)
    for update in feed(tracker, rows):
        assert not np.isinf(update.filled).any()
        assert update.residual is None or np.isfinite(update.residual)
    assert skew(Tracker.restore(tracker.state()).basis) < 1e-9


@every_step
def test_a_restored_tracker_goes_on_exactly(rng, step):
    _, tracker = trained(rng, step)
    np.savez(file := io.BytesIO(), **tracker.state())
    twin = Tracker.restore(np.load(io.BytesIO(file.getvalue())))
    rows = vectors(rng, subspace(rng, 40, 3), 50, 0.5)
    feed(tracker, rows), feed(twin, rows)
    assert np.array_equal(twin.basis, tracker.basis)
    assert (twin.vectors, twin.changes) == (750, 1)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"version": np.array(2)}, "version is 2"),
        ({"basis": np.ones((6, 2))}, "not orthonormal"),
        ({"tuning.noise": np.array(np.nan)}, "tuning.noise is damaged"),
        ({"tuning.last": np.ones(9)}, "tuning.last is damaged"),
    ],
)
def test_a_damaged_state_is_refused(damage, cause):
    with pytest.raises(InputError, match=cause):
        Tracker.restore(Tracker(6, 2).state() | damage)


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((5, 5), {}, "rank of 1 to 4"),
        ((10**7, 10), {}, "at most 20,000,000"),
        ((5, 2), {"rate": 1}, "auto tunes itself"),
        ((5, 2), {"step": "constant", "rate": float("nan")}, "rate must be"),
    ],
)
def test_bad_settings_are_refused(shape, options, cause):
    with pytest.raises(InputError, match=cause):
        Tracker(*shape, **options)


def sparse_case(rng, height, width, count):
    left, right = rng.normal(size=(height, 3)), rng.normal(size=(width, 3))
    rows, columns = rng.integers(height, size=count), rng.integers(width, size=count)
    return left @ right[:200].T, rows, columns, np.einsum("ij,ij->i", left[rows], right[columns])


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 100)])
def test_a_sparse_matrix_is_completed(rng, scale, offset):
    truth, rows, columns, values = sparse_case(rng, 300, 1000, 30_000)
    done = complete_sparse(rows, columns, scale * values + offset, 3 + bool(offset))
    assert done.converged
    assert error(done.left @ done.right[:200].T - offset, scale * truth) < 1e-4


def test_sparse_completion_reaches_the_noise_floor_and_says_when_it_has_not(rng):
    truth, rows, columns, values = sparse_case(rng, 300, 1000, 30_000)
    values += 0.1 * rng.normal(size=len(values))
    done = complete_sparse(rows, columns, values, 3)
    assert done.converged
    assert error(done.left @ done.right[:200].T, truth) < 0.03
    assert not complete_sparse(rows, columns, values, 3, max_passes=2).converged


def test_sparse_completion_is_never_dense(rng):
    _, rows, columns, values = sparse_case(rng, 20_000, 2000, 20_000)
    tracemalloc.start()
    done = complete_sparse(rows, columns, values, 3, shape=(20_001, 2000), max_passes=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 2000 / 4
    assert np.isnan(done.left[-1]).all()


@pytest.mark.parametrize(
    ("rows", "values", "cause"),
    [
        ([0, 1, -1], [1, 2, 3], "whole number"),
        ([0, 1, 2], [1, 2], "one length"),
        ([0, 1, 2], [1, np.inf, 3], "entry 2 is infinite"),
        ([0, 1, 2], [1, 2, 3], "no column has more than 1"),
    ],
)
def test_bad_entries_are_refused(rows, values, cause):
    with pytest.raises(InputError, match=cause):
        complete_sparse(rows, [0, 1, 2], values, 1)

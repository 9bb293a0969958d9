import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from ncsd import InputError
from ncsd.solvers import nmf, run_pace
from ncsd.solvers.nnls import nnls
from tests.solvers import rnc_paper


def planted(shape, rank, seed):
    rng = np.random.default_rng(seed)
    return rng.random((shape[0], rank)) @ rng.random((rank, shape[1])), rng


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize("shape", [(80, 80), (60, 110), (110, 60)])
@pytest.mark.parametrize("seed", range(3))
def test_run_pace_recovers_a_planted_matrix_under_sparse_outliers(shape, seed):
    true, rng = planted(shape, 3, seed)
    bent = np.where(rng.random(shape) < 0.05, 10 * true, true)
    result = run_pace(bent, 8)
    assert result.converged
    assert distance(result.low_rank, true) < 0.01
    assert distance(result.low_rank + result.sparse, bent) < 1e-3
    assert result.low_rank.min() >= 0


def test_run_pace_fills_unknown_entries():
    true, rng = planted((80, 80), 3, 0)
    result = run_pace(np.where(rng.random(true.shape) < 0.1, np.nan, true), 3)
    assert distance(result.low_rank, true) < 0.02


@pytest.mark.parametrize("seed", range(5))
def test_run_pace_agrees_with_the_paper_done_with_full_svds(seed):
    true, rng = planted((33, 33), 12, seed)
    noisy = true * rng.lognormal(0, 0.2, true.shape)
    assert distance(run_pace(noisy, 8).low_rank, rnc_paper.run_pace(noisy, 8)) < 0.01


@pytest.mark.parametrize("rows", [1, 5, 8, 33])
def test_nnls_fits_as_well_as_scipy(rows):
    rng = np.random.default_rng(rows)
    for case in range(200):
        a, b = rng.random((rows, 8)) ** 3 - 0.3 * (case % 2), rng.random(rows)
        a[:, 0] = a[:, 1] * (case % 3)
        a *= 10.0 ** rng.integers(-4, 5) * (case > 0)
        x = nnls(a, b)
        assert x.min() >= 0
        theirs = scipy.optimize.nnls(a, b)[0]  # the norm that scipy 1.15 reports can be too low
        assert np.linalg.norm(a @ x - b) < np.linalg.norm(a @ theirs - b) + 1e-3


def test_run_pace_says_when_it_was_stopped():
    result = run_pace(planted((20, 20), 3, 0)[0], 3, max_iterations=2)
    assert (result.iterations, result.converged) == (2, False)


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_nmf_recovers_a_planted_product_at_any_scale(scale):
    true, _ = planted((30, 20), 3, 0)
    result = nmf(true * scale, 3, max_iterations=3000)
    assert result.converged
    assert distance(result.left @ result.right.T / scale, true) < 0.01
    assert min(result.left.min(), result.right.min()) >= 0


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (3, 3)])
@pytest.mark.parametrize("value", [0, 2])
def test_matrices_smaller_than_the_rank(shape, value):
    matrix = np.full(shape, value)
    parts, factors = run_pace(matrix, 8), nmf(matrix, 8)
    assert_allclose(parts.low_rank + parts.sparse, matrix, atol=1e-3)
    assert_allclose(factors.left @ factors.right.T, matrix, atol=1e-3)


@pytest.mark.parametrize("solver", [run_pace, nmf])
@pytest.mark.parametrize(
    ("matrix", "rank"), [([1, 2], 1), ([[]], 1), ([[np.inf]], 1), ([[1]], 0), ([["a"]], 1)]
)
def test_bad_input_is_refused(solver, matrix, rank):
    with pytest.raises(InputError):
        solver(matrix, rank)

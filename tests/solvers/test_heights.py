import numpy as np
import pytest

from ncsd import InputError
from ncsd.solvers.localization import locate


def hall(anchor_heights, point_heights, noise=0.0, seed=0):
    """Six anchors along the walls of a hall of 12 x 10 m, and ranges to them from each point."""
    rng, count = np.random.default_rng(seed), len(point_heights)
    walls = [(0, 0), (6, -1), (12, 0), (12, 10), (6, 11), (0, 10)]
    places = np.vstack([walls, rng.uniform(1, 9, (count, 2))])
    truth = np.column_stack([places, [*anchor_heights, *point_heights]])
    pairs = np.array([(point, anchor) for point in range(6, 6 + count) for anchor in range(6)])
    ranges = np.linalg.norm(np.subtract(*truth[pairs.T]), axis=1) + rng.normal(0, noise, len(pairs))
    known = truth.copy()
    known[6:] = np.nan
    return (pairs, ranges, known), truth


UNEVEN = [2, 5, 3, 6, 2.5, 4]


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    ("anchors", "points"),
    [(UNEVEN, [1] * 5), (UNEVEN, [0, 0.5, 1, 2, 3]), ([4] * 6, [1] * 5), ([4] * 6, [4] * 5)],
    ids=["one height", "their own", "under a ceiling", "in the anchors' plane"],
)
def test_heights_are_found(anchors, points, noise):
    problem, truth = hall(anchors, points, noise)
    found = locate(*problem)
    assert found.positions[:, :2] == pytest.approx(truth[:, :2], abs=1e-4 + 4 * noise)
    assert found.positions[:, 2] == pytest.approx(truth[:, 2], abs=1e-3 + 15 * noise)
    assert found.trusted[6:].sum() >= 4


def test_three_ranges_fix_a_point_only_at_a_known_height():
    (pairs, ranges, known), truth = hall(UNEVEN, [1])
    few = pairs[[0, 2, 3]], ranges[[0, 2, 3]], known
    assert not locate(*few).trusted[6]
    found = locate(*few, height=1)
    assert (found.positions[6], found.trusted[6]) == (pytest.approx(truth[6]), True)
    with pytest.raises(InputError, match="needs anchors that have heights"):
        locate(pairs, ranges, known[:, :2], height=1)


@pytest.mark.parametrize("heights", [2, 3])
@pytest.mark.parametrize("factor", [0.3048, 2, 1 / 0.3048, 1000])
def test_nothing_is_trusted_in_the_wrong_unit(factor, heights):
    (pairs, ranges, known), truth = hall([1] * 6, [1] * 5)
    between = np.transpose(np.triu_indices(5, 1)) + 6
    ranges = np.append(ranges, np.linalg.norm(np.subtract(*truth[between.T]), axis=1))
    found = locate(np.vstack([pairs, between]), ranges * factor, known[:, :heights])
    assert (found.trusted[6:].any(), found.misfit is None) == (False, False)

"""Planted sides are found again from a sample of the pairs."""

import numpy as np
import pytest

from ncsd.diagnosis.probes import quantiles
from ncsd.diagnosis.sides import OUTSIDE, PairEvidence, across, fit, pruned, seeded, widened
from ncsd.diagnosis.summaries import OTHERS, groups_by, sample

HOSTS = 120
PLANTED = {
    "two groups": [0] * 10 + [1] * 8 + [OUTSIDE] * 102,
    "one from all": [0] * 114 + [1] * 6,
    "halves": [0] * 60 + [1] * 60,
    "hub and spokes": [*np.arange(110) // 11, *[OUTSIDE] * 10],
}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("shape", PLANTED)
def test_sides_are_found_from_half_of_the_pairs_among_stray_failures(shape, seed):
    rng = np.random.default_rng(seed)
    planted, (a, b) = rng.permutation(PLANTED[shape]), np.triu_indices(HOSTS, 1)
    truth = across(planted, a, b)
    fails, tried = truth | (rng.random(len(a)) < 0.002), rng.random(len(a)) < 0.5
    evidence = PairEvidence(a, b, np.where(fails, 1.0, -3.0) * tried)
    worst = np.bincount(np.r_[a[fails & tried], b[fails & tried]]).argmax()
    sides = pruned(fit(seeded(worst, evidence, HOSTS), evidence, many=True), evidence)
    found = across(widened(sides, evidence), a, b)
    assert found[truth].mean() >= 0.95
    assert found[~truth].mean() <= 0.01


def test_quantiles_by_group_are_numpys():
    rng = np.random.default_rng(0)
    values, groups = rng.random(200), rng.choice([0, 1, 3], 200, p=[0.005, 0.5, 0.495])
    groups[0], shares = 0, [0, 0.5, 0.9, 1]
    found = quantiles(values, groups, 5, shares)
    for group in 0, 1, 3:
        assert found[:, group] == pytest.approx(np.quantile(values[groups == group], shares))
    assert np.isnan(found[:, [2, 4]]).all()


def test_the_smallest_groups_count_as_one_and_a_sample_has_every_group():
    tags = [["zone=big"]] * 50 + [["a", "zone=x=y", "zone=big"]] * 3 + [["zone=p"], ["zone="], []]
    values, groups = groups_by("zone", tags, 2)
    assert (values, np.bincount(groups + 1).tolist()) == (["big", "x=y", OTHERS], [1, 50, 3, 2])
    assert np.bincount(groups[sample(groups, np.arange(len(tags)), 12)]).tolist() == [7, 3, 2]

"""The model by itself, for nodes and for targets, as ``ncsd evaluate`` scores it."""

import pytest

from tests.figures.pinned import SEED, hold
from tests.figures.runs import evaluated

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]

# The set and flags: median error, 90th percentile, stretch, width of intervals, share inside them.
PINNED = {
    "planetlab169": (0.0438, 0.273, 1.40, 0.431, 0.876),
    "wonder242": (0.0518, 0.194, 1.49, 0.411, 0.926),
    "ripe-europe224": (0.0827, 0.273, 1.79, 0.580, 0.911),
    "iotlab283": (0.0265, 0.226, 1.25, 0.321, 0.902),
    "seattle99": (0.214, 0.751, 8.0, 2.85, 0.911),
    "planetlab169 --corrupt 0.05": (0.0443, 0.279, 1.40, 0.767, 0.936),
    "planetlab169 --model rnc": (0.0895, 0.453, 16.1, 0.932, 0.906),
    "wonder242 --targets 0.25": (0.0514, 0.206, 1.92, 0.419, 0.921),
    "ripe-europe224 --targets 0.25": (0.0807, 0.272, 1.88, 0.587, 0.915),
    "iotlab283 --targets 0.25": (0.0322, 0.244, 1.31, 0.328, 0.871),
}


@pytest.mark.parametrize("case", PINNED)
def test_pairs_that_were_never_probed(case):
    name, *flags = case.split()
    *costs, coverage = PINNED[case]
    hold(
        evaluated(f"rtt/{name}.npz", *flags, "--seed", SEED),
        low=dict(zip(("median_error", "p90_error", "stretch", "width"), costs, strict=True)),
        high={"coverage": coverage},
    )

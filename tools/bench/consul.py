"""The accuracy that Consul's coordinate form gives up."""

import numpy as np
from scipy.spatial.distance import cdist

from ncsd.simulation.evaluator import evaluate, mean_score
from ncsd.simulation.scoring import score
from tools.bench._harness import report, untimed
from tools.bench.accuracy import GOALS, mean, rtts

SEEDS = 3


def consul_rtt_ms(run):
    """What a Consul client works out from the points and heights that the routes give it."""
    positions, rtt_ms = run.fleet.positions, np.full(run.probed.shape, np.nan)
    points = np.array([position.point_ms for position in positions.values()])
    heights = np.array([position.height_ms for position in positions.values()])
    rtt_ms[np.ix_(list(positions), list(positions))] = (
        cdist(points, points) + heights[:, None] + heights
    )
    return rtt_ms


@untimed
def form():
    """Consul's form of the positions, against the full answer and Vivaldi; mean of 3 seeds."""
    for name in GOALS:
        true_ms = rtts(name)
        runs = [evaluate(true_ms, seed=seed) for seed in range(SEEDS)]
        full = mean_score(run.score for run in runs)
        ours = mean_score(
            score(true_ms, consul_rtt_ms(run), run.probed, seed=seed)
            for seed, run in enumerate(runs)
        )
        vivaldi = mean(true_ms, SEEDS, "vivaldi")
        for figure in "median_error", "p90_error", "stretch":
            value = getattr(ours, figure)
            report(f"{name}: {figure}", value)
            report(f"{name}: {figure}, over /v1/distance's", value / getattr(full, figure))
            report(f"{name}: {figure}, over Vivaldi's", value / getattr(vivaldi, figure))

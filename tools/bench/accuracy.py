"""Offline accuracy and intervals of the positioning models."""

import numpy as np
from scipy.spatial.distance import cdist

from ncsd.files import read_latency
from ncsd.simulation import scoring
from ncsd.simulation.baselines import BASELINES
from ncsd.simulation.evaluator import Corruption, evaluate, mean_score
from ncsd.simulation.worlds import data_centre_world
from tests.support import measured
from tools.bench._harness import benchmark, report

SETS = "planetlab169", "planetlab490", "wonder242", "ripe-europe224", "iotlab283", "seattle99"


def errors(score):
    """The median, the 90th percentile and the stretch."""
    return f"{score.median_error:.4f} / {score.p90_error:.3f} / {score.stretch:.2f}"


def rtts(name):
    return read_latency(measured(f"rtt/{name}.npz")).rtt_ms


def mean(rtt_ms, seeds, model="auto", **options):
    return mean_score(evaluate(rtt_ms, model, seed=seed, **options).score for seed in range(seeds))


@benchmark
def measured_sets():
    """The default model on six measured sets, mean of 5 seeds."""
    for name in SETS:
        score = mean(rtts(name), 5)
        report(name, errors(score))
        report(f"{name}: in interval", score.coverage)
        report(f"{name}: width over one factor's", score.width / score.flat_width)


@benchmark
def comparison():
    """RNC and the baselines on the same sets, one seed: median / 90th percentile / stretch."""
    for name in SETS:
        for model in ("rnc", *BASELINES):
            report(f"{name}: {model}", errors(mean(rtts(name), 1, model)))


@benchmark
def untuned_sets():
    """Cloud regions, which tuned nothing but interval widths, with 16 references and 5 seeds."""
    for name in ("rtt/aws33.npz", "files/azure-blanks.csv"):
        for model in ("auto", "rnc"):
            score = mean(read_latency(measured(name)).rtt_ms, 5, model, references=16)
            report(f"{name}: {model}", errors(score))
            report(f"{name}: {model}: in interval", score.coverage)


@benchmark
def data_centres():
    """A few LANs of unequal size joined by a WAN, mean of 5 worlds."""
    worlds = [data_centre_world(200, seed=seed) for seed in range(5)]
    score = mean_score(evaluate(world.rtt_ms).score for world in worlds)
    report("5 synthetic data centres", errors(score))
    report("in interval", score.coverage)


@benchmark
def rnc_paper():
    """RNC alone on the set that its paper used, mean of 10 seeds."""
    rtt_ms = rtts("planetlab169")
    report("rnc on planetlab169", errors(mean(rtt_ms, 10, "rnc")))
    corrupted = mean(rtt_ms, 10, "rnc", faults=Corruption(corrupt=0.05))
    report("with 5% of entries times 10", errors(corrupted))


@benchmark
def corruption():
    """The default model when some measurements are ten times too high."""
    for name in ("planetlab169", "wonder242", "ripe-europe224", "iotlab283"):
        clean, bent = (mean(rtts(name), 3, faults=Corruption(corrupt=share)) for share in (0, 0.05))
        rise = 100 * (bent.median_error / clean.median_error - 1)
        report(f"{name}: rise of the median with 5% times 10", rise, "%")


@benchmark
def scale():
    """The same sets a hundred times smaller."""
    for name in ("planetlab169", "iotlab283"):
        whole, small = (mean(rtts(name) * factor, 2) for factor in (1, 0.01))
        change = max(
            abs(getattr(small, figure) / getattr(whole, figure) - 1)
            for figure in ("median_error", "p90_error", "stretch", "coverage", "width")
        )
        report(f"{name}: largest change with RTTs times 0.01", 100 * change, "%")


def _as_consul(run, seed):
    """The score of what a Consul client works out from the points and heights that it is given."""
    positions, rtt_ms = run.fleet.positions, np.full(run.probed.shape, np.nan)
    points = np.array([position.point_ms for position in positions.values()])
    heights = np.array([position.height_ms for position in positions.values()])
    hosts = list(positions)
    rtt_ms[np.ix_(hosts, hosts)] = cdist(points, points) + heights[:, None] + heights
    return scoring.score(run.true_ms, rtt_ms, run.probed, seed=seed)


@benchmark
def consul_form():
    """Consul's form of the positions, beside the full answer and Vivaldi; mean of 3 seeds."""
    for name in SETS:
        runs = [evaluate(rtts(name), seed=seed) for seed in range(3)]
        ours = mean_score(_as_consul(run, seed) for seed, run in enumerate(runs))
        report(name, errors(ours))
        for label, other in (
            ("/v1/distance's", mean_score(run.score for run in runs)),
            ("Vivaldi's", mean(rtts(name), 3, "vivaldi")),
        ):
            for figure in "median_error", "p90_error", "stretch":
                report(f"  {figure}, over {label}", getattr(ours, figure) / getattr(other, figure))

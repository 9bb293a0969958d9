"""Offline accuracy, intervals and speed of the positioning models."""

import time
import timeit
import tracemalloc
from functools import partial

import numpy as np

from ncsd.files import read_latency
from ncsd.positioning import Position, predict, predict_matrix
from ncsd.positioning.model import rnc
from ncsd.simulation.baselines import BASELINES
from ncsd.simulation.evaluator import Corruption, evaluate, mean_score
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import data_centre_world, synthetic_world
from tools.bench import _paper
from tools.bench._harness import benchmark, measured, report, speed_test, untimed

# Median error, 90th percentile and stretch.
GOALS = {
    "planetlab169": (0.052, 0.30, 1.6),
    "planetlab490": (0.040, 0.155, 1.4),
    "wonder242": (0.053, 0.215, 1.65),
    "ripe-europe224": (0.088, 0.285, 1.8),
    "iotlab283": (0.040, 0.31, 1.5),
    "seattle99": (0.46, 1.4, 21),
}


def rtts(name):
    return read_latency(measured(f"rtt/{name}.npz")).rtt_ms


def mean(rtt_ms, seeds, model="auto", **options):
    return mean_score(evaluate(rtt_ms, model, seed=seed, **options).score for seed in range(seeds))


def report_errors(label, score, goals):
    figures = {"median": score.median_error, "p90": score.p90_error, "stretch": score.stretch}
    for (figure, value), goal in zip(figures.items(), goals, strict=False):
        report(f"{label}: {figure}", value, at_most=goal)


@untimed
def measured_sets():
    """The default model on six measured sets, mean of 5 seeds."""
    for name, goals in GOALS.items():
        score = mean(rtts(name), 5)
        report_errors(name, score, goals)
        report(f"{name}: in interval", score.coverage, at_least=0.87, at_most=0.93)
        report(f"{name}: width over one factor's", score.width / score.flat_width, at_most=1)


@untimed
def comparison():
    """RNC and the baselines on the same sets, one seed: median / 90th percentile / stretch."""
    for name in GOALS:
        for model in ("rnc", *BASELINES):
            score = mean(rtts(name), 1, model)
            figures = f"{score.median_error:.3f} / {score.p90_error:.3f} / {score.stretch:.2f}"
            report(f"{name}: {model}", figures)


@untimed
def untuned_sets():
    """Cloud regions, which tuned nothing but interval widths, with 16 references and 5 seeds."""
    for name in ("rtt/aws33.npz", "files/azure-blanks.csv"):
        for model in ("auto", "rnc"):
            score = mean(read_latency(measured(name)).rtt_ms, 5, model, references=16)
            report_errors(f"{name}: {model}", score, [None] * 3)
            report(f"{name}: {model}: in interval", score.coverage)


@untimed
def data_centres():
    """A few LANs of unequal size joined by a WAN, mean of 5 worlds."""
    worlds = [data_centre_world(200, seed=seed) for seed in range(5)]
    score = mean_score(evaluate(world.rtt_ms).score for world in worlds)
    report_errors("5 synthetic data centres", score, (0.04, 0.20))
    report("in interval", score.coverage, at_least=0.87, at_most=0.93)


@untimed
def rnc_paper():
    """RNC alone on the set that its paper used, mean of 10 seeds."""
    rtt_ms = rtts("planetlab169")
    report_errors("rnc on planetlab169", mean(rtt_ms, 10, "rnc"), (0.092, 0.52))
    corrupted = mean(rtt_ms, 10, "rnc", faults=Corruption(corrupt=0.05))
    report_errors("with 5% of entries times 10", corrupted, (0.11,))


@untimed
def corruption():
    """The default model when some measurements are ten times too high."""
    for name in ("planetlab169", "wonder242", "ripe-europe224", "iotlab283"):
        clean, bent = (mean(rtts(name), 3, faults=Corruption(corrupt=share)) for share in (0, 0.05))
        rise = 100 * (bent.median_error / clean.median_error - 1)
        report(f"{name}: rise of the median with 5% times 10", rise, "%", at_most=10)


@untimed
def scale():
    """The same sets a hundred times smaller."""
    for name in ("planetlab169", "iotlab283"):
        whole, small = (mean(rtts(name) * factor, 2) for factor in (1, 0.01))
        change = max(
            abs(getattr(small, figure) / getattr(whole, figure) - 1)
            for figure in ("median_error", "p90_error", "stretch", "coverage", "width")
        )
        report(f"{name}: largest change with RTTs times 0.01", 100 * change, "%", at_most=5)


@speed_test
def evaluator_speed():
    """CPU time of one evaluation, and how it grows with the fleet."""

    def cpu_s(rtt_ms):
        started = time.process_time()
        evaluate(rtt_ms)
        return time.process_time() - started

    small = cpu_s(rtts("planetlab490"))
    report("evaluate planetlab490", small, "s", at_most=15)
    large = cpu_s(synthetic_world(5000, seed=0).rtt_ms)
    report("evaluate 5,000 synthetic hosts", large, "s")
    report("its time a host over planetlab490's", large / 5000 / (small / 490), at_most=1.25)


def best_us(call, number, repeat=15):
    times_s = timeit.repeat(call, timer=time.process_time, number=number, repeat=repeat)
    return 1e6 * min(times_s) / number


@speed_test
def join_speed():
    """RUN-PACE and NNLS against a plain transcription of the paper."""
    rtt_ms = np.nan_to_num(rtts("planetlab490"))
    order = np.random.default_rng(0).permutation(len(rtt_ms))
    landmarks = order[:32]
    vectors = rnc.factor_landmarks(rtt_ms[np.ix_(landmarks, landmarks)], np.random.default_rng(0))
    joins = [(vectors, rtt_ms[host, landmarks], rtt_ms[landmarks, host]) for host in order[32:52]]
    # They take turns, so that a slow spell of the machine falls on both.
    calls = [partial(solve, *join) for join in joins for solve in (rnc.join, _paper.join)]
    rounds_us = [[best_us(call, 1, repeat=3) for call in calls] for _ in range(15)]
    ours, plain = np.min(rounds_us, axis=0).reshape(-1, 2).mean(axis=0) / 1000
    report("a join's RNC solve", ours, "ms")
    report("the same with full SVDs", plain, "ms")
    report("ratio", ours / plain, at_most=0.5, short_by=0.2)


@benchmark
def prediction_speed():
    """What answering costs in time and memory."""
    fleet = VirtualFleet(synthetic_world(100, seed=0))
    fleet.start(*range(100))
    fleet.run(600)
    positions = 10 * list(fleet.published.values())
    a, b = positions[-2:]
    data = max((position.to_bytes() for position in positions), key=len)
    report("predict", best_us(lambda: predict(a, b), 200), "us")
    report("predict 1 x 200", best_us(lambda: predict_matrix([a], positions[:200]), 10), "us")
    started = time.process_time()
    predict_matrix(positions, positions)
    report("predict 1,000 x 1,000", time.process_time() - started, "s")
    report("read a position", best_us(lambda: Position.from_bytes(data), 200), "us")
    report("a position on the wire", len(data), "bytes")
    tracemalloc.start()
    held = [Position.from_bytes(data) for _ in range(1000)]
    report("a position in memory", tracemalloc.get_traced_memory()[0] // len(held), "bytes")
    tracemalloc.stop()

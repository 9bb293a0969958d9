"""How a fleet learns: the daemon's own decisions, replayed over measured RTTs in virtual time."""

import functools
import json
import subprocess
from dataclasses import replace

import numpy as np

from ncsd.files import read_latency
from ncsd.simulation.liars import Liar
from ncsd.simulation.replay import JITTER, LOSS, replay
from ncsd.simulation.virtual import STEPS_PER_S, VirtualFleet
from ncsd.simulation.worlds import World, synthetic_world
from tools.bench._harness import measured, paced, report, untimed
from tools.bench._live import NCSD
from tools.bench.accuracy import report_errors, rtts

# The minutes, and the median error, 90th percentile and stretch after them.
GOALS = {
    "ripe-europe224-series": (15, (0.006, 0.05, 1.02)),
    "planetlab490-series": (30, (0.008, 0.14, 1.03)),
    "wonder242": (15, (0.006, 0.035, 1.02)),
}
# No constant of the sweep was chosen on these.
UNTUNED = "planetlab169", "iotlab283"


@functools.cache
def replayed(name, minutes, sweep=0.5):
    latency = read_latency(measured(f"rtt/{name}.npz"))
    series = latency.rtt_ms if latency.series is None else latency.series
    return replay(series, minutes, sweep=sweep).moments


def figures(score):
    return f"{score.median_error:.4f} / {score.p90_error:.3f} / {score.stretch:.2f}"


def report_run(name, moments):
    for moment in (each for each in moments if each.minutes in (1, 5, 15, 30)):
        label, (ours, vivaldi, mesh) = f"{name}, {moment.minutes:g} min", moment.scores.values()
        report(
            f"{label}: {moment.probes:.0f} probes, {moment.measured:.1%} measured", figures(ours)
        )
        report(f"{label}: mesh", figures(mesh))
        worst = max(
            getattr(ours, k) / getattr(vivaldi, k) for k in ("median_error", "p90_error", "stretch")
        )
        report(f"{label}: vivaldi {figures(vivaldi)}; worst ratio", worst, at_most=1)
    last = moments[-1]
    report(f"{name}: predictions in interval", last.model.coverage, at_least=0.87, at_most=0.93)
    report(f"{name}: measurements in interval", last.measured_coverage, at_least=0.87)


@untimed
def learning():
    """All pairs as they would be answered: median / 90th percentile / stretch."""
    for name, (minutes, goals) in GOALS.items():
        report_run(name, moments := replayed(name, minutes))
        report_errors(name, moments[-1].scores["auto"], goals)


@untimed
def untuned_sets():
    """The same on sets that tuned nothing of the sweep."""
    for name in UNTUNED:
        report_run(name, replayed(name, 15))


@untimed
def restless():
    """Home connections whose RTTs do not last, beside the same fleet with no sweep."""
    name = "seattle99-series"
    report_run(name, moments := replayed(name, 15))
    without = replayed(name, 15, sweep=0.0)
    report(f"with --sweep 0: {without[-1].probes:.0f} probes", figures(without[-1].scores["auto"]))
    # These figures swing from one slice to the next, so one moment says little.
    for key, short_by in ("median_error", 0), ("p90_error", 0.02), ("stretch", 0.5):
        swept, none = (
            np.mean([getattr(each.scores["auto"], key) for each in run if each.minutes >= 5])
            for run in (moments, without)
        )
        report(f"mean from minute 5 on: {key}", swept, at_most=none, short_by=short_by)


def started(rtt_ms, seconds, liars=()):
    fleet = VirtualFleet(World(rtt_ms, jitter=JITTER, loss=LOSS), hurry=STEPS_PER_S)
    for host in np.random.default_rng(0).permutation(len(rtt_ms)).tolist():
        fleet.start(host, **({"kind": Liar} if host in liars else {}))
    fleet.run(seconds)
    return fleet


def errors_of(fleet, pairs):
    true_ms = fleet.world.rtt_ms
    pairs = pairs & (true_ms > 0)
    return np.nan_to_num(
        np.abs(fleet.answers(range(len(pairs))).rtt_ms[pairs] / true_ms[pairs] - 1), nan=1
    )


@untimed
def changes():
    """Time is added to some pairs of wonder242, and taken away three minutes later."""
    rtt_ms = rtts("wonder242")
    fleet, order = started(rtt_ms, 300), np.random.default_rng(1).permutation(len(rtt_ms))
    near = np.argsort(np.nan_to_num(rtt_ms[order[0]], nan=np.inf))
    cases = {
        "40 ms between two halves": (near[:121], near[121:], 40),
        "40 ms between two regions of 15": (near[:15], near[100:115], 40),
        "40 ms between two random groups of 15": (order[:15], order[15:30], 40),
        "50 ms on one host": (order[40:41], np.delete(order, 40), 50),
    }
    for label, (ones, others, added_ms) in cases.items():
        changed = np.zeros(rtt_ms.shape, bool)
        changed[np.ix_(ones, others)] = changed[np.ix_(others, ones)] = True
        for when, now_ms in ("added", rtt_ms + added_ms * changed), ("taken away", rtt_ms):
            fleet.world, before, shares = replace(fleet.world, rtt_ms=now_ms), sum(fleet.sent), []
            for _ in range(3):
                fleet.run(60)
                shares.append(float((errors_of(fleet, changed) < 0.1).mean()))
            rate = (sum(fleet.sent) - before) / len(rtt_ms) / 180
            earlier = f"{shares[0]:.2f}, {shares[1]:.2f}"
            report(
                f"{label}, {when} ({rate:.1f} probes/s): {earlier}, then", shares[2], at_least=0.9
            )


@untimed
def liars():
    """wonder242 after five minutes, among the honest, when a tenth of the hosts lie."""
    rtt_ms = rtts("wonder242")
    honest = np.arange(len(rtt_ms)) % 10 > 0
    fleet = started(rtt_ms, 300, set(np.flatnonzero(~honest)))
    median, p90 = np.quantile(errors_of(fleet, honest & honest[:, None]), [0.5, 0.9]).tolist()
    report("median error", median, at_most=0.006)
    report("90th percentile", p90, at_most=0.035)
    report("predictions in interval", fleet.score(np.flatnonzero(honest).tolist()).coverage)


@untimed
def at_rest():
    """planetlab490 that does not change, from the tenth minute to the fifteenth."""
    fleet = started(rtts("planetlab490"), 600)
    counts, received = fleet.counts.copy(), np.array(fleet.received)
    fleet.run(300)
    counts, received, hosts = fleet.counts - counts, fleet.received - received, len(received)
    report("probes a host", counts["probes"] / hosts / 300, "/s", at_most=1.02)
    report(
        "most probes received, over the mean", float(received.max() / received.mean()), at_most=2
    )
    report("records published by a host", counts["publishes"] / hosts)
    report("results that a host sends", counts["news_bytes"] / hosts / 300, "B/s")


@untimed
def large_fleet():
    """2,000 synthetic hosts after 15 minutes: a choice among 20 of a host's 50 truly nearest."""
    rtt_ms, rng = synthetic_world(2000, seed=0).rtt_ms, np.random.default_rng(0)
    fleet = started(rtt_ms, 900)
    answers, nearest = fleet.answers(range(2000)), rtt_ms.argsort(axis=1)[:, 1:51]
    report("pairs measured", float(answers.measured.mean()))
    report(
        "of each host's 50 nearest", float(np.take_along_axis(answers.measured, nearest, 1).mean())
    )
    for count in (20, 50):
        drawn = rng.permuted(nearest, axis=1)[:, :count]
        true_ms, answered_ms = (np.take_along_axis(m, drawn, 1) for m in (rtt_ms, answers.rtt_ms))
        stretch = true_ms[np.arange(2000), answered_ms.argmin(axis=1)] / true_ms.min(axis=1)
        report(
            f"stretch among {count}, 90th percentile",
            float(np.quantile(stretch, 0.9)),
            at_most=1.05,
        )
    report(
        "predictions in interval",
        fleet.score(list(range(600))).coverage,
        at_least=0.87,
        at_most=0.93,
    )


@paced
def live():
    """``ncsd simulate`` beside the replay after as many probes, both with no jitter or loss."""
    ratios = []
    for name in ("planetlab169", "ripe-europe224", "wonder242"):
        flags = (
            "--matrix",
            measured(f"rtt/{name}.npz"),
            "--duration",
            "100",
            "--listen",
            "127.0.0.1:0",
        )
        real = json.loads(
            subprocess.check_output(
                [*NCSD, "simulate", *flags, "--json"], stderr=subprocess.DEVNULL
            )
        )
        rtt_ms = rtts(name)
        fleet = VirtualFleet(World(rtt_ms), hurry=STEPS_PER_S)
        fleet.start(*np.random.default_rng(0).permutation(len(rtt_ms)).tolist())
        while np.mean(fleet.sent) < real["probes_per_host"]:
            fleet.run(1)
        errors = errors_of(fleet, ~np.eye(len(rtt_ms), dtype=bool))
        label = f"{name}, {real['probes_per_host']:.0f} probes"
        offline = {"share": fleet.server.calibration.share}
        offline["median_error"], offline["p90_error"] = np.quantile(errors, [0.5, 0.9])
        for key, value in (real["answered"] | {"share": real["measured_share"]}).items():
            if key in offline:
                gap = float(abs(value - offline[key]))
                report(
                    f"{label}: {key} {value:.4f} live, {offline[key]:.4f} replayed; gap",
                    gap,
                    at_most=0.05 if key == "share" else 0.01,
                )
        ratios.append(real["median_error"] / fleet.score().median_error)
        report(f"{label}: model, live over replayed", ratios[-1])
    # Two replays of one set with different seeds differ by a tenth, so one ratio says little.
    report("the mean of those three", float(np.mean(ratios)), at_most=1.15)


@paced
def demo():
    """The fleet of ``tools/demo``, after a minute."""
    command = *NCSD, "simulate", "--duration", "60", "--listen", "127.0.0.1:0", "--json"
    found = json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))
    report("pairs measured", found["measured_share"])
    report("median error of all answers", found["answered"]["median_error"])
    report("predictions in interval", found["self_audit"]["coverage"], at_least=0.87, at_most=0.93)

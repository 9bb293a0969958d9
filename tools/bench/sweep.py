"""How a fleet learns: the daemon's own decisions, replayed over measured RTTs in virtual time."""

import json
import subprocess
from dataclasses import replace

import numpy as np

from ncsd.files import read_latency
from ncsd.simulation.evaluator import mean_score
from ncsd.simulation.replay import JITTER, LOSS, replay
from ncsd.simulation.worlds import World, synthetic_world
from tests.figures import runs
from tests.support import NCSD, measured
from tools.bench._harness import benchmark, report, report_all
from tools.bench.accuracy import errors, rtts


def _replay(name, minutes, **options):
    latency = read_latency(measured(f"rtt/{name}.npz"))
    series = latency.rtt_ms if latency.series is None else latency.series
    moments = replay(series, minutes, **options).moments
    for moment in (each for each in moments if each.minutes in (1, 5, 15, 30)):
        label = f"{name}, {moment.minutes:g} min: {moment.probes:.0f} probes, share measured"
        report(label, moment.measured)
        for model, score in moment.scores.items():
            report(f"  {model}", errors(score))
    report("  predictions in interval", moments[-1].model.coverage)
    report("  measurements in interval", moments[-1].measured_coverage)
    return moments


@benchmark
def learning():
    """All pairs as they would be answered: median / 90th percentile / stretch."""
    _replay("ripe-europe224-series", 15)
    _replay("planetlab490-series", 30)
    _replay("wonder242", 15)


@benchmark
def untuned_sets():
    """The same on sets that tuned nothing of the sweep."""
    _replay("planetlab169", 15)
    _replay("iotlab283", 15)


@benchmark
def restless():
    """Home connections whose RTTs do not last, and then the same fleet with no sweep."""
    for options in {}, {"sweep": 0.0}:
        moments = _replay("seattle99-series", 15, **options)
        # These figures swing from one slice to the next, so one moment says little.
        late = mean_score(each.scores["auto"] for each in moments if each.minutes >= 5)
        report("  mean from minute 5 on", errors(late))


@benchmark
def changes():
    """Time is added to some pairs of wonder242, and taken away three minutes later."""
    report_all(runs.route_changes(runs.started(runs.measured_world("wonder242"), 300), 180))


@benchmark
def liars():
    """wonder242 after five minutes, among the honest, when a tenth of the hosts lie."""
    report_all(runs.among_liars(runs.measured_world("wonder242"), 300))


@benchmark
def at_rest():
    """planetlab490 that does not change, from the tenth minute to the fifteenth."""
    report_all(runs.resting(runs.started(runs.measured_world("planetlab490"), 600), 300))


@benchmark
def large_fleet():
    """2,000 synthetic hosts after 15 minutes: a choice among a host's 50 truly nearest."""
    world, rng = synthetic_world(2000, seed=0), np.random.default_rng(0)
    fleet = runs.started(replace(world, jitter=JITTER, loss=LOSS), 900)
    answers, nearest = fleet.answers(), world.rtt_ms.argsort(axis=1)[:, 1:51]
    report("pairs measured", answers.measured.mean())
    report("of each host's 50 nearest", runs.nearest_measured(fleet, 50))
    for count in (20, 50):
        drawn = rng.permuted(nearest, axis=1)[:, :count]
        true_ms = np.take_along_axis(world.rtt_ms, drawn, axis=1)
        chosen = np.take_along_axis(answers.rtt_ms, drawn, axis=1).argmin(axis=1)
        stretch = true_ms[np.arange(len(drawn)), chosen] / true_ms.min(axis=1)
        report(f"stretch among {count}, 90th percentile", np.quantile(stretch, 0.9))
    report_all(runs.modelled(fleet, slice(600)))


@benchmark
def live():
    """``ncsd simulate``, and the replay after as many probes, both with no jitter or loss."""
    for name in ("planetlab169", "ripe-europe224", "wonder242"):
        flags = "--matrix", measured(f"rtt/{name}.npz"), "--duration", "100", "--json"
        command = *NCSD, "simulate", "--listen", "127.0.0.1:0", *flags
        real = json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))
        fleet = runs.started(World(rtts(name)), 0)
        while fleet.probes()[0].mean() < real["probes_per_host"]:
            fleet.run(1)
        replayed = runs.answered(fleet) | runs.modelled(fleet)
        report(f"{name}: probes a host", real["probes_per_host"])
        for label, value in {
            "median error": real["answered"]["median_error"],
            "90th percentile": real["answered"]["p90_error"],
            "model's median error": real["median_error"],
        }.items():
            report(f"  {label}: live, replayed", f"{value:.4f}, {replayed[label]:.4f}")

"""``ncsd simulate`` on measured data beside the offline evaluator, and at its largest."""

import json
import subprocess
import time
from contextlib import suppress
from statistics import fmean
from tempfile import TemporaryFile

import psutil

from tools.bench._harness import benchmark, measured, paced, report
from tools.bench._live import NCSD, megabytes, running


def _simulate(*flags):
    """Its result, and the most memory that its processes took together."""
    command = *NCSD, "simulate", *flags, "--listen", "127.0.0.1:0", "--json"
    with TemporaryFile() as output, running(*command, stdout=output) as process:
        peak_mb = 0
        while process.poll() is None:
            with suppress(psutil.Error):
                peak_mb = max(peak_mb, sum(map(megabytes, [process, *process.children()])))
            time.sleep(0.5)
        output.seek(0)
        return json.load(output), peak_mb


def _compare(model, duration_s, within, runs=1):
    file = measured("rtt/planetlab490.npz")
    command = *NCSD, "evaluate", file, "--model", model, "--seeds", "3", "--json"
    offline = json.loads(subprocess.check_output(command))
    flags = "--matrix", file, "--model", model, "--duration", duration_s
    lives, peaks = zip(*(_simulate(*flags, "--seed", seed) for seed in range(runs)), strict=True)
    filled_s = max(live["filled_s"] or float("inf") for live in lives)
    report("all 490 positioned after, at most", filled_s, "s", at_most=45)
    report("memory of all processes, at most", max(peaks), "MB", at_most=1000)
    report("probes a host", fmean(live["probes_per_host"] for live in lives))
    for key in ("median_error", "p90_error"):
        errors = [live[key] for live in lives]
        label = f"{key}: live {' '.join(f'{e:.4f}' for e in errors)}, offline {offline[key]:.4f}"
        report(f"{label}; ratio", fmean(errors) / offline[key], at_most=1 + within)
    stretch = fmean(live["stretch"] for live in lives)
    report(f"stretch: offline {offline['stretch']:.2f}; live", stretch)
    for key in ("median_error", "coverage"):
        report(f"the fleet's self-audited {key}", fmean(live["self_audit"][key] for live in lives))


@paced
def rnc():
    """planetlab490 under RNC alone, after 150 s: the mean of three seeds, as offline."""
    # A seed picks the landmarks. Even offline, one seed's error can be 10% above another's.
    _compare("rnc", 150, within=0.10, runs=3)


@paced
def auto():
    """planetlab490 under the default model, after 240 s, when the hosts' joins are over."""
    _compare("auto", 240, within=0.15)


@benchmark
def largest():
    """2,000 synthetic hosts, after 240 s."""
    live, peak_mb = _simulate("--nodes", 2000, "--duration", 240)
    report("hosts positioned", live["positioned"], at_least=2000)
    report("all positioned after", live["filled_s"] or float("inf"), "s")
    report("memory of all its processes, at most", peak_mb, "MB")
    report("probes a host", live["probes_per_host"])
    report("pairs measured", live["measured_share"])
    for key in ("median_error", "p90_error"):
        report(f"the model on unprobed pairs: {key}", live[key])

"""``ncsd simulate`` on measured data beside the offline evaluator, and at its largest."""

import json
import subprocess
import time
from contextlib import suppress
from tempfile import TemporaryFile

import psutil

from tools.bench._harness import benchmark, measured, report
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


def _compare(model, duration_s, within, slack_mb=0):
    file = measured("rtt/planetlab490.npz")
    command = *NCSD, "evaluate", file, "--model", model, "--seeds", "3", "--json"
    offline = json.loads(subprocess.check_output(command))
    live, peak_mb = _simulate("--matrix", file, "--model", model, "--duration", duration_s)
    report("all 490 positioned after", live["filled_s"] or float("inf"), "s", at_most=45)
    report("memory of all its processes, at most", peak_mb, "MB", at_most=1000, short_by=slack_mb)
    report("probes a host", live["probes_per_host"])
    for key in ("median_error", "p90_error"):
        label = f"{key}: live {live[key]:.4f}, offline {offline[key]:.4f}; ratio"
        report(label, live[key] / offline[key], at_most=1 + within)
    report(f"stretch: offline {offline['stretch']:.2f}; live", live["stretch"])
    audit = live["self_audit"]
    report("the fleet's self-audited median error", audit["median_error"])
    report("the fleet's self-audited coverage", audit["coverage"])


@benchmark
def rnc():
    """planetlab490 under RNC alone, after 150 s."""
    _compare("rnc", 150, within=0.10)


@benchmark
def auto():
    """planetlab490 under the default model, after 240 s, when the hosts' joins are over."""
    _compare("auto", 240, within=0.15, slack_mb=50)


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

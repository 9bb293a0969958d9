"""Reading speed, how time and memory grow with size, and how soon too much is refused."""

import gzip
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ncsd import InputError
from ncsd.files import read_table, write_table
from tools.bench._harness import benchmark, report, speed_test

# A process of its own, so that the peak is the reader's. getrusage would inherit our peak.
_READ = """
import re, sys, time
from ncsd.files import read_latency
def peak_mb():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000
before, started = peak_mb(), time.process_time()
read_latency(sys.argv[1])
print(time.process_time() - started, peak_mb() - before)
"""


def _cost(path):
    """CPU seconds and added megabytes: the least of three reads."""
    outputs = [subprocess.check_output([sys.executable, "-c", _READ, path]) for _ in range(3)]
    return np.array([output.split() for output in outputs], dtype=float).min(axis=0).tolist()


def _rows(hosts):
    rng = np.random.default_rng(0)
    cells = np.array([f"{value:.3f}" for value in rng.lognormal(4, 1, 100_000)], dtype=object)
    for host in range(hosts):
        yield f"h{host}", cells[rng.integers(len(cells), size=hosts)].tolist()


def _square(hosts):
    return (",".join(row) + "\n" for _, row in _rows(hosts))


def _spreadsheet(hosts):
    yield "from;" + ";".join(f"h{host}" for host in range(hosts)) + "\r\n"
    for name, row in _rows(hosts):
        row[::5] = [""] * len(row[::5])
        yield ";".join([name, *row]).replace(".", ",") + "\r\n"


def _pairs(hosts):
    yield "from,to,rtt\n"
    for name, row in _rows(hosts):
        yield "".join(f"{name},h{to},{cell}\n" for to, cell in enumerate(row))


def _nested(hosts):
    rows = {name: {f"h{to}": float(c) for to, c in enumerate(row)} for name, row in _rows(hosts)}
    yield json.dumps(rows)


@speed_test
def reading():
    """CPU time and added memory to read each form, against a tenth of the size."""
    forms = {
        "bare CSV": (_square, 5000),
        "names, decimal commas, blanks": (_spreadsheet, 5000),
        "from,to,rtt rows": (_pairs, 1500),
        "nested JSON": (_nested, 1500),
    }
    for form, (lines, hosts) in forms.items():
        costs = []
        for count in (round(hosts / 10**0.5), hosts):
            with tempfile.NamedTemporaryFile("w") as file:
                file.writelines(lines(count))
                file.flush()
                costs.append(_cost(file.name))
        (small_s, small_mb), (seconds, megabytes) = costs
        report(f"{form}, {hosts:,} hosts: time", seconds, "s")
        report(f"{form}, {hosts:,} hosts: memory", megabytes, "MB")
        report(f"{form}: time against a tenth of the size", seconds / small_s, "x", at_most=13)
        report(f"{form}: memory against a tenth", megabytes / small_mb, "x", at_most=13)


@benchmark
def writing():
    """CPU time to write a CSV."""
    values = np.random.default_rng(0).random((2000, 2000))
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        write_table(Path(folder, "out.csv"), values)
        report("2,000 x 2,000 at full precision", time.process_time() - started, "s")


@benchmark
def refusing():
    """CPU time to refuse what is past the size limit."""
    with tempfile.TemporaryDirectory() as folder:
        plain, packed = Path(folder, "huge.csv"), Path(folder, "bomb.csv.gz")
        with plain.open("wb") as file:
            file.truncate(8 << 30)
        packed.write_bytes(gzip.compress(b"1,1\n" * (1 << 22)) * 512)
        for label, path in {"an 8 GiB file": plain, "gzip that unpacks to 8 GiB": packed}.items():
            started = time.process_time()
            try:
                read_table(path)
            except InputError as error:
                if "too large" not in str(error):
                    raise
                report(label, time.process_time() - started, "s", at_most=5)
            else:
                raise AssertionError(f"{label} was read")

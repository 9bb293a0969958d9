"""What benchmarks share: registration, the measured data, and a line for each figure."""

import os
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("MEASURED_DATA", ROOT.parent / "shared" / "data"))

registered = {}
side_by_side = set()
in_real_time = set()
second_tries = set()
missed = []


class Lacking(Exception):
    """This machine lacks the data, the program or the privilege that a benchmark needs."""


def benchmark(function):
    """Register a function as ``topic.name``. It runs alone, since its figures are by the clock."""
    registered[_name_of(function)] = function
    return function


def untimed(function):
    """Register one whose figures do not depend on the machine's speed. It runs beside others."""
    side_by_side.add(_name_of(function))
    return benchmark(function)


def paced(function):
    """Register a live fleet that mostly waits. Untimed ones may use the time that it leaves."""
    in_real_time.add(_name_of(function))
    return benchmark(function)


def speed_test(function):
    """Register one whose goals are of speed, which a slow spell of the machine can spoil."""
    second_tries.add(_name_of(function))
    return benchmark(function)


def _name_of(function):
    return f"{function.__module__.rpartition('.')[2]}.{function.__name__}"


def measured(name):
    """The path of a measured data file, such as ``rtt/planetlab169.npz``."""
    if not (DATA / name).exists():
        raise Lacking(f"{name} is not in {DATA} (set MEASURED_DATA)")
    return DATA / name


def program(name):
    """The path of a system program."""
    if not (path := shutil.which(name)):
        raise Lacking(f"{name} is not installed")
    return path


def report(label, value, unit="", *, at_most=None, at_least=None, short_by=0):
    """Print one figure and, where it has a goal, whether it meets it.

    Where the manual says that a goal is not reached, ``short_by`` is how far off the figure may be.
    """
    shown = f"{value:.4g}" if isinstance(value, float) else str(value)
    goals = [f"<= {at_most:g}"] if at_most is not None else []
    goals += [f">= {at_least:g}"] if at_least is not None else []

    def within(slack):
        below = at_most is None or value <= at_most + slack
        return below and (at_least is None or value >= at_least - slack)

    word = "ok" if within(0) else "SHORT" if within(short_by) else "MISSED"
    verdict = f"{word} ({', '.join(goals)})" if goals else ""
    if word == "MISSED":
        missed.append(label)
    print(f"  {label:<64} {shown:>10} {unit:<6} {verdict}".rstrip(), flush=True)

"""Runs the benchmarks named on the command line, or all of them."""

import argparse
import importlib
import os
import pkgutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from pathlib import Path

from tools.bench import _harness

_NOT_RUN = "  not run: "


def main():
    parser = argparse.ArgumentParser(prog="tools/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TOPIC[.NAME]")
    parser.add_argument("--list", action="store_true", help="show the benchmarks and stop")
    arguments = parser.parse_args()

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    asked = set(arguments.names)
    topics = {name.partition(".")[0] for name in asked}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith("_") and (not topics or module.name in topics):
            importlib.import_module(f"tools.bench.{module.name}")
    calls = {name: {name, name.partition(".")[0]} for name in _harness.registered}
    if unknown := asked.difference(*calls.values()):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}; see --list")

    chosen = [name for name in calls if not asked or calls[name] & asked]
    if arguments.list:
        print(*map(_title, chosen), sep="\n")
        return 0
    return _run_here(*chosen) if len(chosen) == 1 else _run_apart(chosen)


def _title(name):
    return f"{name}: {_harness.registered[name].__doc__.strip().splitlines()[0]}"


def _run_here(name):
    print(_title(name), flush=True)
    try:
        _harness.registered[name]()
    except _harness.Lacking as reason:
        print(f"{_NOT_RUN}{reason}")
    return 1 if _harness.missed else 0


def _run_apart(names):
    """Each has a process, so that none inherits another's memory, and one's crash ends no other."""
    # The longest stand late in the list.
    together = [name for name in reversed(names) if name in _harness.side_by_side]
    paced = [name for name in names if name in _harness.in_real_time]
    pool = ThreadPoolExecutor(len(os.sched_getaffinity(0)), initializer=_give_way)
    try:
        meanwhile = pool.map(_spawn, together)
        runs = [*map(_spawn, paced), *meanwhile]
    finally:
        pool.shutdown(cancel_futures=True)  # or Ctrl-C would let all the rest start
    runs += [_spawn(name) for name in names if name not in together + paced]
    spoilt = [run for run in runs if run.args[-1] in _harness.second_tries and _only_missed(run)]
    runs = [_again(run) if run in spoilt else run for run in runs]
    for run in spoilt + runs:
        notable = [each for each in run.stdout.splitlines() if _is_notable(each)]
        if run.returncode and not _only_missed(run):
            notable.append(f"failed with exit code {run.returncode}")
        for line in notable:
            print(f"{run.args[-1]}{', first try' * (run in spoilt)}: {' '.join(line.split())}")
    failed = sum(run.returncode != 0 for run in runs)
    skipped = sum(_NOT_RUN in run.stdout for run in runs)
    print(f"{len(runs)} benchmarks: {failed} failed, {skipped} not run, {len(spoilt)} run twice")
    return 1 if failed else 0


def _give_way():
    """This thread, and the processes that it starts, get a core only while no other wants it."""
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def _again(run):
    second = _spawn(run.args[-1])
    return second if _NOT_RUN not in second.stdout else copy(run)


def _only_missed(run):
    return run.returncode == 1 and " MISSED (" in run.stdout and "Traceback" not in run.stdout


def _is_notable(line):
    return " MISSED (" in line or " SHORT (" in line or line.startswith(_NOT_RUN)


def _spawn(name):
    started, command = time.monotonic(), [sys.executable, "-m", "tools.bench", name]
    run = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    print(f"{run.stdout}  took {time.monotonic() - started:.0f} s", flush=True)
    return run


if __name__ == "__main__":
    sys.exit(main())

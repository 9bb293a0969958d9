"""Runs the benchmarks named on the command line, or all of them."""

import argparse
import importlib
import os
import pkgutil
import sys
from pathlib import Path

from tools.bench import _harness


def main():
    parser = argparse.ArgumentParser(prog="tools/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TOPIC[.NAME]")
    parser.add_argument("--list", action="store_true", help="show the benchmarks and stop")
    arguments = parser.parse_args()

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    topics = {name.partition(".")[0] for name in arguments.names}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith("_") and (not topics or module.name in topics):
            importlib.import_module(f"tools.bench.{module.name}")
    known = {part for name in _harness.registered for part in (name, name.partition(".")[0])}
    if unknown := set(arguments.names) - known:
        parser.error(f"no benchmark {', '.join(sorted(unknown))}; see --list")

    lacking = {}
    for name, function in _harness.registered.items():
        if arguments.names and not {name, name.partition(".")[0]} & set(arguments.names):
            continue
        print(f"{name}: {(function.__doc__ or '').strip().splitlines()[0]}", flush=True)
        if not arguments.list:
            try:
                function()
            except _harness.Lacking as reason:
                lacking[name] = reason
                print(f"  not run: {reason}")
    for name, reason in lacking.items():
        print(f"not run: {name}: {reason}")
    for label in _harness.missed:
        print(f"missed: {label}")
    return 1 if _harness.missed else 0


if __name__ == "__main__":
    sys.exit(main())

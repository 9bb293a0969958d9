"""Runs the benchmarks named on the command line, and prints their figures."""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path

import pytest

from tools.bench._harness import registered


def main():
    parser = argparse.ArgumentParser(prog="tools/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TOPIC[.NAME]")
    parser.add_argument("--list", action="store_true", help="show the benchmarks and stop")
    arguments = parser.parse_args()
    if not (arguments.names or arguments.list):
        parser.error("name a benchmark or a topic; --list shows them")

    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith("_"):
            importlib.import_module(f"tools.bench.{module.name}")
    chosen = [] if arguments.names else list(registered)
    for asked in arguments.names:
        found = [name for name in registered if asked in (name, name.partition(".")[0])]
        if not found:
            parser.error(f"there is no benchmark {asked}; --list shows them")
        chosen += found

    for name in chosen:
        print(f"{name}: {registered[name].__doc__.splitlines()[0]}", flush=True)
        if not arguments.list:
            registered[name]()


if __name__ == "__main__":
    try:
        main()
    except pytest.skip.Exception as lack:  # how the tests' helpers say what this machine lacks
        sys.exit(f"tools/benchmark: {lack.msg}")

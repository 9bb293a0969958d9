"""Build, start, scale, query, break and remove the compose fleet, and then each override.

It needs root, and Debian's docker.io, docker-compose, debootstrap and iproute2. It pulls no image:
the base is a stand-in made with debootstrap, which holds the wheels that the build installs.
"""

import argparse
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.compose_check import engine, stand_in
from tools.compose_check.project import Failure, Project
from tools.compose_check.scenarios import SCENARIOS

_PROGRAMS = "debootstrap", "docker", "dockerd", "ip", "unshare"
# When the namespaces' first process ends, every process, mount and interface in them goes too.
_ISOLATED = "unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"


def parse():
    parser = argparse.ArgumentParser(prog="tools/compose-check", description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"some of: {', '.join(SCENARIOS)}")
    parser.add_argument("--compose", default="docker-compose", help="the Compose command")
    parser.add_argument("--keep-base", type=Path, metavar="DIR", help="reuse the stand-in from DIR")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(SCENARIOS):
        parser.error(f"there is no scenario {unknown.pop()!r}")
    return options


def outside(options):
    """Fetch what needs the network, and then run again without one."""
    if os.geteuid():
        sys.exit("compose-check starts dockerd, so it needs root")
    for name in (*_PROGRAMS, shlex.split(options.compose)[0]):
        if not shutil.which(name):
            sys.exit(f"{name} is not installed")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="ncsd-compose-") as name:
        folder = Path(name)
        archive = stand_in.make((options.keep_base or folder / "base").resolve())
        (folder / "base.tar").symlink_to(archive)
        again = sys.executable, "-m", __package__, *sys.argv[1:], "--inside", folder
        try:
            return subprocess.run([*_ISOLATED, *again], check=False).returncode
        finally:
            engine.remove_cgroups(folder)


def inside(options):
    compose = shlex.split(options.compose)
    with engine.running(options.inside):
        stand_in.load(options.inside / "base.tar")
        subprocess.run([*compose, "version"], check=True)
        for name in options.scenarios or SCENARIOS:
            print(f"\n{name}", flush=True)
            try:
                SCENARIOS[name](Project(compose))
            except Failure as failure:
                print(f"FAILED: {failure}", file=sys.stderr)
                return 1
    print("\nEvery step passed.")
    return 0


if __name__ == "__main__":
    chosen = parse()
    try:
        sys.exit(inside(chosen) if chosen.inside else outside(chosen))
    except KeyboardInterrupt:
        sys.exit(130)
    except subprocess.CalledProcessError as error:
        sys.exit(str(error))

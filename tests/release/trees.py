"""The released source, taken from git, and running things against it or against today's."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import ncsd
from tests.fleets import ncsd_process
from tests.support import ROOT, lacking, program

# A new release is one more line here.
RELEASES = {
    "0.1.0": "16fb296",
}


@dataclass(frozen=True)
class Tree:
    """A folder that holds an ``ncsd`` package, and the version that its daemons report."""

    path: Path
    version: str

    def command(self, *arguments):
        """The real command, as a process."""
        return ncsd_process(*arguments, env=self._env(), cwd=self.path)

    @contextmanager
    def start(self, name, *arguments, **options):
        """One of ``programs``, as a process."""
        module = f"tests.release.programs.{name}"
        with subprocess.Popen(
            [sys.executable, "-m", module, *map(str, arguments)],
            env=os.environ | self._env(),
            cwd=self.path,
            **options,
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def run(self, name, *arguments):
        """The JSON that one of ``programs`` prints."""
        with self.start(name, *arguments, stdout=subprocess.PIPE) as process:
            output, _ = process.communicate(timeout=150)
        assert process.returncode == 0, f"{name} failed with ncsd {self.version}: see its stderr"
        return json.loads(output)

    def edit(self, file, old, new):
        text = (self.path / file).read_text()
        assert old in text, f"{file} lacks {old!r}"
        (self.path / file).write_text(text.replace(old, new))

    def _env(self):
        return {"PYTHONPATH": f"{self.path}{os.pathsep}{ROOT}", "EXPECTED_NCSD": self.version}


TODAY = Tree(ROOT, ncsd.__version__)


def unpack(version, folder):
    """The release, with its commit added to its version so that today's cannot pass for it."""
    commit = RELEASES[version]
    command = program("git"), "-C", ROOT, "archive", commit, "ncsd", "docs", "README.md"
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        lacking(f"git cannot give release {version} ({commit}): {archive.stderr.decode().strip()}")
    subprocess.run([program("tar"), "-x", "-C", folder], input=archive.stdout, check=True)
    tree = Tree(folder, f"{version}+{commit}")
    tree.edit("ncsd/__init__.py", f'"{version}"', f'"{tree.version}"')
    return tree

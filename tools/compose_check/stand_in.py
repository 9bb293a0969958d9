"""A base image that needs no image registry: Debian, Python, Redis and a folder of wheels."""

import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
IMAGE = "ncsd-stand-in"

_SUITE, _PYTHON = "bookworm", "3.11"
_SETTINGS = (
    "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "PIP_FIND_LINKS=/wheels",
    "PIP_NO_INDEX=1",
)


def make(folder):
    """The image's archive, made unless the folder has it."""
    archive = folder / "base.tar"
    if archive.exists():
        return archive
    print("Making a stand-in base image ...", flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        root, draft = Path(scratch) / "root", Path(scratch) / "draft.tar"
        packages = "--variant=minbase", "--include=python3-venv,redis-server"
        # In a mount namespace, so that an interrupted run leaves no /proc mounted in the folder.
        _run("unshare", "--mount", "debootstrap", *packages, _SUITE, root, *_mirror())
        shutil.rmtree(root / "var/cache/apt")
        wheels = "--only-binary=:all:", f"--python-version={_PYTHON}", "--dest", root / "wheels"
        _run(sys.executable, "-m", "pip", "download", "-qq", *wheels, *_requirements())
        _run("tar", "-C", root, "-cf", draft, ".")
        draft.rename(archive)
    return archive


def load(archive):
    _run("docker", "import", *(f"--change=ENV {each}" for each in _SETTINGS), archive, IMAGE)


def _mirror():
    """The one that apt uses for the suite, if it has one."""
    query = "apt-get", "indextargets", "--format", "$(REPO_URI)", f"Codename: {_SUITE}"
    return _run(*query).split()[:1] if shutil.which("apt-get") else []


def _requirements():
    document = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = document["project"]
    extras = project["optional-dependencies"]
    build = document["build-system"]["requires"]
    # redis needs async-timeout on Debian's 3.11.2, but pip judges by the Python that runs it.
    return [*build, *project["dependencies"], *extras["redis"], "async-timeout"]


def _run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

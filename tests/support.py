"""What tests of every package share: the measured data, system programs and the real command."""

import io
import logging
import os
import shutil
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("MEASURED_DATA", ROOT.parent / "shared" / "data"))
NCSD = [sys.executable, "-m", "ncsd"]


def lacking(reason):
    """Skip for a user; fail in CI, which must have everything."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def measured(name):
    """The path of a measured data file, such as ``rtt/planetlab169.npz``."""
    if not (DATA / name).exists():
        lacking(f"the measured data file {name} is not in {DATA} (set MEASURED_DATA)")
    return DATA / name


def program(name):
    """The path of a system program."""
    return shutil.which(name) or lacking(f"{name} is not installed")


def run_ncsd(*arguments, code=0, env=None, **options):
    """Run the real command, and check its exit code and that it showed no traceback."""
    done = subprocess.run(
        [*NCSD, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=150,
        env=os.environ | (env or {}),
        check=False,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def call_ncsd(*arguments, code=0, cwd="."):
    """`run_ncsd` in this process, which saves a second, for a command that only works on files."""
    from ncsd.cli import main

    out, err, log = io.StringIO(), io.StringIO(), logging.getLogger("ncsd.files")
    with pytest.MonkeyPatch.context() as patch, chdir(cwd):
        patch.setattr(sys, "argv", ["ncsd", *map(str, arguments)])
        for setting in ("handlers", "propagate", "level"):  # the command sets them for good
            patch.setattr(log, setting, getattr(log, setting))
        with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ended:
            main()
    assert (ended.value.code or 0) == code, out.getvalue() + err.getvalue()
    return subprocess.CompletedProcess(arguments, code, out.getvalue(), err.getvalue())

"""Other programs, for code that runs no event loop."""

import os
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def running(*command, **options):
    """A process that is killed when the block ends. Its default state folder is its own."""
    with tempfile.TemporaryDirectory() as home:
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
        process = psutil.Popen(
            list(map(str, command)), env=os.environ | {"XDG_STATE_HOME": home}, **options
        )
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()


def until(check, within_s=240):
    """Call ``check`` until it gives something true, and give that."""
    deadline = time.monotonic() + within_s
    while time.monotonic() < deadline:
        with suppress(OSError):
            if result := check():
                return result
        time.sleep(0.25)
    raise TimeoutError(f"still waiting after {within_s} s")

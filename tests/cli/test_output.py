"""What every command does when its standard output is not a willing UTF-8 terminal."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.support import NCSD, run_ncsd


@pytest.fixture
def arguments(tmp_path):
    (table := tmp_path / "in.csv").write_text("1,2\n2,4\n3,5\n")
    return ["track", table, "--rank", "1", "--out", tmp_path / "Zürich.csv"]


def run_into(output, arguments):
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    options = {"stdout": output, "stderr": subprocess.PIPE, "text": True, "timeout": 60}
    done = subprocess.run([*NCSD, *arguments], env=buffered, check=False, **options)
    return done.returncode, re.sub(r"^ncsd: read .*\n", "", done.stderr)


def test_a_closed_pipe_ends_it_quietly(arguments):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe:
        assert run_into(pipe, arguments) == (1, "")


def test_a_full_disk_is_one_line(arguments):
    with Path("/dev/full").open("w") as full:
        assert run_into(full, arguments) == (1, "ncsd: No space left on device\n")


def test_json_stays_whole_in_a_locale_that_lacks_a_letter(arguments):
    done = run_ncsd(*arguments, "--json", env={"PYTHONIOENCODING": "ascii"})
    assert json.loads(done.stdout)["out"].endswith("Zürich.csv")

"""The manual's examples run, its links lead somewhere, and it names every daemon flag."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from ncsd.cli.app import build
from tests.fleets import free_port
from tests.support import ROOT, program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
ASKING = r"rtt|nearest|hosts|status|summary|events|export|place|detour|target \w+"
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text())]


def script_of(page, ports):
    """The page's examples as one script, moved from the usual ports to free ones."""
    steps = [
        code if language == "sh" else f"python - <<'PYTHON'\n{code}PYTHON\n"
        for language, code in BLOCK.findall(page.read_text())
    ]
    script = "".join(steps)
    for command, port in (("server", 7400), ("simulate", 7400), ("node", 7401)):
        script = re.sub(rf"ncsd {command} ", rf"\g<0>--listen 127.0.0.1:{port} ", script)
    return re.sub(r"\b74[0-2]\d\b", lambda usual: str(ports[int(usual[0]) - 7400]), script)


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    for name in ("dig", "dnsmasq") if page.name == "dns.md" else ("curl",):
        program(name)
    ports = list({free_port() for _ in range(40)})
    env = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "XDG_STATE_HOME": str(tmp_path / "state"),
    }
    script = script_of(page, ports)
    script = re.sub(
        rf"ncsd ({ASKING})\b(?!.*--url)",
        rf"\g<0> --url 127.0.0.1:{ports[0]}",
        script,
    )
    with (log := tmp_path / "examples.log").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-e", "-o", "pipefail", "-c", script],
            cwd=tmp_path,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            with suppress(subprocess.TimeoutExpired):
                shell.wait(170)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert shell.wait() == 0, log.read_text()
    assert "Traceback" not in log.read_text()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/(\w+\.md)", PAGES[0].read_text()))
    assert listed == {page.name for page in PAGES[1:]}


def test_the_manual_has_every_command_and_every_flag_of_the_daemons():
    text, commands = (ROOT / "docs/commands.md").read_text(), build().commands
    assert [name for name in commands if f"`{name}" not in text] == []
    flags = {option.opts[0] for name in ("server", "node") for option in commands[name].params}
    assert [flag for flag in flags if f"`{flag}`" not in text] == []

"""Real daemons and commands, on hosts whose first two name servers are silent."""

import asyncio
import subprocess
from contextlib import ExitStack

import pytest

from ncsd.client import Client
from tests.fleets import eventually
from tests.networks.etc import with_etc
from tests.processes import running
from tests.support import NCSD, program


@pytest.mark.slow
async def test_everything_that_goes_by_name_works_when_look_ups_take_ten_seconds(network, tmp_path):
    names, hub, one, other, db = (network.machine() for _ in range(5))
    silent = [network.machine() for _ in range(2)]
    for machine in silent:
        machine.filter("input", "drop")
    zone = {"hub.test": hub, "one.test": one, "db.test": db}
    resolv = "".join(f"nameserver {each.v4}\n" for each in (*silent, names))

    def ncsd(*arguments):
        return with_etc(tmp_path, {"resolv.conf": resolv}, *NCSD, *arguments)

    def command(*arguments):
        with one.space.inside():
            asked = ncsd(*arguments, "--url", "hub.test")
            return subprocess.run(asked, capture_output=True, text=True, check=True).stdout

    async def all_is_measured():
        ask = lambda question: hub.ask(question, "http://127.0.0.1:7400")  # noqa: E731
        assert [(t.state, t.answering) for t in await ask(Client.targets)] == [("positioned", 2)]
        for pair in ("one", "other"), ("other", "one"):
            assert (await ask(lambda c, pair=pair: c.distance(*pair))).source == "measured"
        assert (await ask(Client.status)).problems == []
        return True

    records = (f"--host-record={name},{machine.v4}" for name, machine in zone.items())
    dnsmasq = program("dnsmasq"), "--no-daemon", "--conf-file=/dev/null", "--local=/#/", *records
    shared = "--insecure", "--server", "hub.test", "--listen", "0.0.0.0:7401"
    daemons = {
        names: dnsmasq,
        hub: ncsd(
            *("server", "--insecure", "--listen", "0.0.0.0:7400", "--lease", "4"),
            *("--target-network", "10.77.0.0/24", "--target", "db=db.test"),
        ),
        one: ncsd("node", *shared, "--name", "one", "--advertise", "one.test"),
        other: ncsd("node", *shared, "--name", "other"),
    }
    with ExitStack() as stack:
        for machine, daemon in daemons.items():
            with machine.space.inside():
                stack.enter_context(running(*daemon))
        await eventually(all_is_measured, 75)
        assert "positioned" in await asyncio.to_thread(command, "target", "list")
        assert await all_is_measured()

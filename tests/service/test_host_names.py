"""A page that points its own name at a daemon's address gets nothing from it."""

import json
import socket

import pytest

from ncsd import InputError
from ncsd.client import Client
from ncsd.server import ServerSettings
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process

FOREIGN = ["rebound.example", "localhost.rebound.example:7400", "127.0.0.1.example", "a b", "[x"]


async def status(url, host, path="/v1/status", **headers):
    return (await http("GET", url + path, headers={"Host": host} | headers)).status


async def test_a_loopback_daemon_with_no_token_answers_only_to_its_own_names():
    own = ["localhost:1", "LOCALHOST.", "a.localhost", "[::1]:7", "192.0.2.1", socket.gethostname()]
    async with live_fleet(2) as fleet:
        for url in fleet.url, fleet.nodes["host-0"].url:
            probing = "/v1/distance?from=host-0&to=host-1&max_age_s=0"
            assert {await status(url, host, probing) for host in FOREIGN} == {421}
            assert {await status(url, host) for host in own} == {200}
            assert await status(url, FOREIGN[0], "/healthz") == 200
            reply = await http("DELETE", f"{url}/v1/targets/a", headers={"Host": "proxy.example:8"})
            assert "--allow-host proxy.example" in json.loads(reply.body)["detail"]


async def test_a_token_is_taken_under_any_name(tmp_path):
    (token := tmp_path / "token").write_text("a-fleet-token")
    async with live_fleet(token_file=token, open_reads=True) as fleet:
        assert await status(fleet.url, FOREIGN[0]) == 421
        assert await status(fleet.url, FOREIGN[0], Authorization="Bearer another-token") == 421
        assert await status(fleet.url, FOREIGN[0], Authorization="Bearer a-fleet-token") == 200


@pytest.mark.parametrize(("allowed", "foreign"), [((), 200), (("server",), 421)])
async def test_beyond_loopback_names_are_checked_once_some_are_given(allowed, foreign):
    async with live_fleet(listen="0.0.0.0:0", insecure=True, allow_host=allowed) as fleet:
        assert await status(fleet.url, "server:7400") == 200
        assert await status(fleet.url, "ncsd-server.ncsd.svc.cluster.local") == foreign


async def test_the_flag_lets_a_proxys_name_in():
    url = f"http://127.0.0.1:{free_port()}"
    flags = "--listen", url.removeprefix("http://"), "--allow-host", "a.example,B.example:443"
    with ncsd_process("server", *flags):
        async with Client(url) as client:
            await eventually(client.status)
        found = [await status(url, f"{name}.example") for name in "abc"]
        assert found == [200, 200, 421]


@pytest.mark.parametrize("names", [["https://a.example"], ["*"], [""], "a.example"])
def test_the_flag_takes_only_names(names):
    with pytest.raises(InputError, match="--allow-host"):
        ServerSettings(allow_host=names)

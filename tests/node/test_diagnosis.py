"""``ncsd status`` explains a sick node."""

import asyncio
import shutil
from contextlib import suppress

import pytest

from tests.certificates import self_signed
from tests.fleets import eventually, free_port, live_fleet
from tests.support import run_ncsd


async def explained(client, code, host=None):
    async def find():
        problems = (await client.status()).problems
        return next((p.message for p in problems if (p.code, p.host) == (code, host)), None)

    return await eventually(find)


async def tcp_only_relay(to_port):
    """What a firewall that passes TCP and drops UDP looks like from outside."""

    async def pump(reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", to_port)
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    return await asyncio.start_server(relay, "127.0.0.1", free_port())


@pytest.mark.slow
async def test_udp_silent_while_http_works_is_explained_at_both_ends():
    port = free_port()
    async with live_fleet(lease_s=4) as fleet, await tcp_only_relay(port) as relay:
        relayed = relay.sockets[0].getsockname()[1]
        await fleet.add("walled", listen=f"127.0.0.1:{port}", advertise=f"127.0.0.1:{relayed}")
        await fleet.add("outside")
        assert f"open UDP port {relayed}" in await explained(fleet.ask("walled"), "udp-silent")
        assert "--probe tcp" in await explained(fleet.ask("outside"), "udp-silent")
        await explained(fleet.client, "udp-silent", "walled")


@pytest.mark.slow
async def test_an_advertised_address_that_nobody_reaches():
    async with live_fleet(2, lease_s=4) as fleet:
        address = f"127.0.0.1:{free_port()}"
        node = await fleet.add("lost", advertise=address)
        await explained(fleet.client, "address-unreachable", "lost")
        for url in (node.url, fleet.url):
            shown = await asyncio.to_thread(run_ncsd, "status", "--url", url)
            assert f"nobody reaches the advertised address {address}" in shown.stdout
        assert (await fleet.ask("host-0").status()).problems == []


@pytest.mark.slow
async def test_a_wrong_token(tmp_path):
    (right := tmp_path / "right").write_text("right-token")
    (wrong := tmp_path / "wrong").write_text("wrong-token")
    async with live_fleet(token_file=right) as fleet:
        node = await fleet.add("stranger", token_file=wrong)
        shown = await asyncio.to_thread(
            run_ncsd, "status", "--url", node.url, "--token-file", wrong
        )
        assert "the server refuses this node's token" in shown.stdout
        arguments = "status", "--url", fleet.url, "--token-file", wrong
        assert "token is wrong" in (await asyncio.to_thread(run_ncsd, *arguments, code=1)).stderr
        wrong.write_text("right-token")
        await fleet.filled(1)


@pytest.mark.slow
async def test_another_host_at_the_advertised_address():
    async with live_fleet(1, lease_s=4) as fleet:
        await fleet.add("second", advertise=fleet.nodes["host-0"].url.removeprefix("http://"))
        assert "another host" in await explained(fleet.ask("second"), "address-unreachable")


async def test_a_certificate_for_another_address(tmp_path):
    tls = await asyncio.to_thread(self_signed, tmp_path)
    async with live_fleet(1, lease_s=4, **tls) as fleet:
        await fleet.add("misnamed", listen="0.0.0.0:0", advertise="127.0.0.2", insecure=True)
        assert "must name 127.0.0.2" in await explained(
            fleet.client, "http-unreachable", "misnamed"
        )


async def test_a_fleet_that_is_full_and_then_down():
    async with live_fleet(2, max_hosts=2, lease_s=4) as fleet:
        await fleet.add("extra")
        assert "--max-hosts" in await explained(fleet.ask("extra"), "too-many")
        await fleet.server.stop()
        await explained(fleet.ask("extra"), "server-down")


async def test_a_stream_that_cannot_be_saved(tmp_path):
    async with live_fleet(lease_s=4) as fleet:
        await fleet.add("a", state_dir=tmp_path)
        shutil.rmtree(tmp_path / "streams", ignore_errors=True)
        (tmp_path / "streams").touch()
        await fleet.ask("a").create_stream("s", dimension=2, rank=1)
        assert "'s'" in await explained(fleet.client, "state-unwritable", "a")

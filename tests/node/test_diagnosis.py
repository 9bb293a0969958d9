"""``ncsd status`` explains a sick node."""

import asyncio
from contextlib import suppress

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


async def test_udp_silent_while_http_works_is_explained_at_both_ends():
    port = free_port()
    async with live_fleet(lease_s=4) as fleet, await tcp_only_relay(port) as relay:
        relayed = relay.sockets[0].getsockname()[1]
        await fleet.add("walled", listen=f"127.0.0.1:{port}", advertise=f"127.0.0.1:{relayed}")
        await fleet.add("outside")
        assert f"open UDP port {relayed}" in await explained(fleet.ask("walled"), "udp-silent")
        assert "--probe tcp" in await explained(fleet.ask("outside"), "udp-silent")
        await explained(fleet.client, "udp-silent", "walled")


async def test_an_advertised_address_that_nobody_reaches():
    async with live_fleet(2, lease_s=4) as fleet:
        address = f"127.0.0.1:{free_port()}"
        node = await fleet.add("lost", advertise=address)
        await explained(fleet.client, "address-unreachable", "lost")
        for url in (node.url, fleet.url):
            shown = await asyncio.to_thread(run_ncsd, "status", "--url", url)
            assert f"nobody reaches the advertised address {address}" in shown.stdout
        assert (await fleet.ask("host-0").status()).problems == []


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

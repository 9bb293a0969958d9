"""Uses a fleet through the client, and prints what it was told.

The arguments are the token, a name for its job and streams, and the URLs of the daemons to ask.
"""

import asyncio
import json
import sys
from contextlib import AsyncExitStack

from ncsd.client import ApiError, Client
from ncsd.positioning import Position, predict


async def refusal(call):
    try:
        await call
    except ApiError as error:
        return type(error).__name__


async def queries(url, token):
    async with Client(url, token=token) as client, Client(url) as stranger:
        names = [host.name for host in await client.hosts()]
        matrix = await client.matrix(names)
        ends = names[0], names[-1]
        positions = [Position.from_bytes((await client.host(name)).position) for name in ends]
        return {
            "version": (await client.status()).version,
            "matrix": matrix.model_dump(),
            "distance_ms": (await client.distance(*ends)).rtt_ms,
            "predicted_ms": predict(*positions).rtt_ms,
            "nearest": [each.to for each in await client.nearest(names[0], k=3)],
            "refusals": [await refusal(stranger.hosts()), await refusal(client.host("nobody"))],
        }


async def stream(node, name):
    """How many vectors arrived, of one sent by POST and one by WebSocket."""
    await node.create_stream(name, dimension=3, rank=1)
    await node.push(name, [[1, 2, 3]])
    async with node.stream_socket(name) as socket:
        await socket.push([[2, None, 6]])
    return (await node.delete_stream(name)).vectors


async def main(token, name, *urls):
    async with AsyncExitStack() as stack:
        server = await stack.enter_async_context(Client(urls[0], token=token))
        nodes = {
            host.name: await stack.enter_async_context(Client(host.address, token=token))
            for host in (await server.hosts())[:4]
        }
        # A released node starts the job and dials: with a token, today's cannot call it.
        members = {host: nodes[host] for host in ("00-released", "01-today")}
        await nodes["00-released"].start_fleet_completion(
            name, hosts=list(members), rank=1, max_iterations=20
        )
        return {
            "queries": [await queries(url, token) for url in urls],
            "streams": {host: await stream(node, name) for host, node in nodes.items()},
            "jobs": {
                host: (await node.completion(name, wait=True)).model_dump()
                for host, node in members.items()
            },
        }


if __name__ == "__main__":
    print(json.dumps(asyncio.run(main(*sys.argv[1:]))))

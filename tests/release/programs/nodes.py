"""Runs many nodes until it is killed. The arguments are a server, a token file and their names."""

import asyncio
import sys
from contextlib import AsyncExitStack
from pathlib import Path

from ncsd.node import NodeSettings, run_node


async def main(server, token_file, *names):
    async with AsyncExitStack() as stack:
        for name in names:
            settings = NodeSettings(
                servers=(server,), name=name, listen="127.0.0.1:0", token_file=Path(token_file)
            )
            await stack.enter_async_context(run_node(settings))
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))

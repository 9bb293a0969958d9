"""``ncsd node``."""

import socket
from contextlib import AbstractAsyncContextManager
from typing import Annotated, Literal
from urllib.parse import quote

import typer

from ncsd.cli import daemons
from ncsd.cli.flags import option, under
from ncsd.limits import DEFAULT_SWEEP

_MAX_FOLDER_NAME = 200
_probing = under("Probing")


def command(
    context: typer.Context,
    access: daemons.AccessFlags,
    dns: daemons.DnsFlags,
    logs: daemons.LogFlags,
    server: Annotated[list[str], option("The server; repeat it to fail over.", "URL")],
    name: Annotated[
        str | None, option("This host's name in the fleet.", default="its host name")
    ] = None,
    listen: daemons.Listen = "127.0.0.1:7401",
    advertise: Annotated[
        str | None,
        option(
            "Where others reach this host; for both IPv4 and IPv6, two with a comma.",
            "HOST[:PORT]",
            default="its route to the server",
        ),
    ] = None,
    state_dir: daemons.StateDir = None,
    tag: Annotated[list[str] | None, option("A label; may be repeated.")] = None,
    probe: Annotated[
        Literal["udp", "tcp"], _probing("Use tcp where the network drops UDP.")
    ] = "udp",
    probe_interval: Annotated[
        float, _probing("The time between probes, at rest.", "SECONDS")
    ] = 1.0,
    references: Annotated[int, _probing("How many hosts to probe.")] = 32,
    sweep: daemons.Sweep = DEFAULT_SWEEP,
    model: daemons.Model = "auto",
    take_over: Annotated[bool, option("If the name is held, wait for its lease to end.")] = False,
    emulate_world: Annotated[
        int | None, option("For demos: delay replies as in this synthetic world.", "SEED")
    ] = None,
) -> None:
    """Run a node: it probes a few hosts, positions itself and answers queries."""
    daemons.start_logging(logs)
    daemons.import_aiohttp_lightly()
    from ncsd.node import NodeSettings
    from ncsd.node.daemon import Emulation, NodeDaemon, run_emulated_node

    name = socket.gethostname() if name is None else name
    leaf = quote(name, safe="", errors="replace")[:_MAX_FOLDER_NAME]
    settings = NodeSettings(
        servers=tuple(url for value in server for url in value.split(",")),
        name=name,
        listen=listen,
        advertise=advertise,
        state_dir=state_dir or daemons.default_state_dir(f"node-{leaf}"),
        tags=tuple(tag or ()),
        probe=probe,
        probe_interval_s=probe_interval,
        references=references,
        sweep=sweep,
        model=model,
        take_over=take_over,
        **vars(access),
        **vars(dns),
    )
    running: AbstractAsyncContextManager[NodeDaemon]
    if emulate_world is None:
        running = run_emulated_node(settings, Emulation())
    else:
        from ncsd.simulation.swarm.lone import run_node_in_world

        running = run_node_in_world(settings, emulate_world)
    daemons.serve(
        f"node {name!r}", running, context, lambda node, tags: node.retag(tags), light=True
    )

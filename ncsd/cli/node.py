"""``ncsd node``."""

import socket
from typing import Annotated, Literal
from urllib.parse import quote

import typer

from ncsd.cli import _daemon

_MAX_FOLDER_NAME = 200


def command(
    server: Annotated[
        list[str], typer.Option(metavar="URL", help="The server; repeat it to fail over.")
    ],
    name: Annotated[
        str | None,
        typer.Option(help="This host's name in the fleet.", show_default="its host name"),
    ] = None,
    listen: _daemon.Listen = "127.0.0.1:7401",
    advertise: Annotated[
        str | None,
        typer.Option(
            metavar="HOST[:PORT]",
            help="Where others reach this host.",
            show_default="the address that routes to the server",
        ),
    ] = None,
    state_dir: _daemon.StateDir = None,
    tag: Annotated[list[str] | None, typer.Option(help="A label; may be repeated.")] = None,
    probe: Annotated[
        Literal["udp", "tcp"], typer.Option(help="Use tcp where the network drops UDP.")
    ] = "udp",
    probe_interval: Annotated[
        float, typer.Option(metavar="SECONDS", help="The time between probes, at rest.")
    ] = 1.0,
    references: Annotated[int, typer.Option(help="How many hosts to probe.")] = 32,
    model: _daemon.Model = "auto",
    take_over: Annotated[
        bool, typer.Option("--take-over", help="If the name is held, wait for its lease to end.")
    ] = False,
    emulate_world: Annotated[
        int | None,
        typer.Option(metavar="SEED", help="For demos: delay replies as in this synthetic world."),
    ] = None,
    token_file: _daemon.TokenFile = None,
    read_token_file: _daemon.ReadTokenFile = None,
    open_reads: _daemon.OpenReads = False,
    insecure: _daemon.Insecure = False,
    tls_cert: _daemon.TlsCert = None,
    tls_key: _daemon.TlsKey = None,
    tls_ca: _daemon.TlsCa = None,
    rate_limit: _daemon.RateLimit = 50_000,
    log_format: _daemon.LogFormat = "text",
    log_level: _daemon.LogLevel = "info",
) -> None:
    """Run a node: it probes a few hosts, positions itself and answers queries."""
    from ncsd.node import NodeSettings, run_node

    _daemon.start_logging(log_format, log_level)
    name = socket.gethostname() if name is None else name
    leaf = quote(name, safe="", errors="replace")[:_MAX_FOLDER_NAME]
    settings = NodeSettings(
        servers=tuple(url for value in server for url in value.split(",")),
        name=name,
        listen=listen,
        advertise=advertise,
        state_dir=state_dir or _daemon.default_state_dir(f"node-{leaf}"),
        tags=tuple(tag or ()),
        probe=probe,
        probe_interval_s=probe_interval,
        references=references,
        model=model,
        take_over=take_over,
        token_file=token_file,
        read_token_file=read_token_file,
        open_reads=open_reads,
        insecure=insecure,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_ca=tls_ca,
        rate_limit=rate_limit,
    )
    if emulate_world is None:
        _daemon.serve(f"node {name!r}", lambda: run_node(settings))
    else:
        from ncsd.simulation.swarm.lone import run_node_in_world

        _daemon.serve(f"node {name!r}", lambda: run_node_in_world(settings, emulate_world))

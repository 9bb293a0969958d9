"""``ncsd server``."""

from typing import Annotated

import typer

from ncsd.cli import _daemon


def command(
    listen: _daemon.Listen = "127.0.0.1:7400",
    state_dir: _daemon.StateDir = None,
    store: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Share the fleet with other servers through this Redis."),
    ] = None,
    landmark: Annotated[
        list[str] | None, typer.Option(help="A host that is always a landmark; may be repeated.")
    ] = None,
    lease: _daemon.Lease = 20.0,
    max_hosts: Annotated[int, typer.Option(help="Refuse to register more than this.")] = 250_000,
    model: _daemon.Model = "auto",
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
    """Run the information server, which nodes register with and anyone can ask."""
    from ncsd.server import ServerSettings, run_server
    from ncsd.wire.addresses import SERVER_PORT, Address

    _daemon.start_logging(log_format, log_level)
    # A server on a port chosen by chance has no earlier run to go on from.
    if state_dir is None and (port := Address.parse_listen(listen, SERVER_PORT).port):
        state_dir = _daemon.default_state_dir(f"server-{port}")
    settings = ServerSettings(
        listen=listen,
        state_dir=state_dir,
        store=store,
        landmarks=tuple(landmark or ()),
        lease_s=lease,
        max_hosts=max_hosts,
        model=model,
        token_file=token_file,
        read_token_file=read_token_file,
        open_reads=open_reads,
        insecure=insecure,
        tls_cert=tls_cert,
        tls_key=tls_key,
        tls_ca=tls_ca,
        rate_limit=rate_limit,
    )
    _daemon.serve("the server", lambda: run_server(settings))

"""``ncsd server``."""

from typing import Annotated

from ncsd.cli import _daemon
from ncsd.cli._help import option


def command(
    access: _daemon.AccessFlags,
    logs: _daemon.LogFlags,
    listen: _daemon.Listen = "127.0.0.1:7400",
    state_dir: _daemon.StateDir = None,
    store: Annotated[
        str | None, option("Share the fleet with other servers through this Redis.", "URL")
    ] = None,
    landmark: Annotated[
        list[str] | None, option("A host that is always a landmark; may be repeated.", "NAME")
    ] = None,
    lease: _daemon.Lease = 20.0,
    max_hosts: Annotated[int, option("Refuse to register more than this.")] = 250_000,
    model: _daemon.Model = "auto",
) -> None:
    """Run the information server, which nodes register with and anyone can ask."""
    from ncsd.server import ServerSettings, run_server
    from ncsd.wire.addresses import SERVER_PORT, Address

    _daemon.start_logging(logs)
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
        **vars(access),
    )
    _daemon.serve("the server", lambda: run_server(settings))

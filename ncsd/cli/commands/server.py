"""``ncsd server``."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from ncsd.cli import daemons
from ncsd.cli.flags import option, under
from ncsd.errors import InputError
from ncsd.limits import MAX_LANDMARKS

if TYPE_CHECKING:
    from ncsd.wire.targets import TargetRequest

_targets = under("Targets")


def command(
    context: typer.Context,
    access: daemons.AccessFlags,
    dns: daemons.DnsFlags,
    logs: daemons.LogFlags,
    listen: daemons.Listen = "127.0.0.1:7400",
    state_dir: daemons.StateDir = None,
    store: Annotated[
        str | None,
        option("Share the fleet with other servers through this Redis or Sentinel.", "URL"),
    ] = None,
    landmark: Annotated[
        list[str] | None, option("A host that is always a landmark; may be repeated.", "NAME")
    ] = None,
    landmark_count: Annotated[int, option("How many landmarks the fleet has.")] = MAX_LANDMARKS,
    lease: daemons.Lease = 20.0,
    max_hosts: Annotated[int, option("Refuse to register more than this.")] = 250_000,
    max_pairs: Annotated[
        int, option("Remember at most this many pairs, at 16 bytes each.")
    ] = 16_000_000,
    metrics_by: Annotated[
        str | None,
        option(
            "Give metrics between the values of this tag.",
            "KEY",
            default="zone, region, site or dc",
        ),
    ] = None,
    target_network: Annotated[
        list[str] | None,
        _targets("Targets may be probed in this network; may be repeated.", "CIDR", "none"),
    ] = None,
    target: Annotated[
        list[str] | None,
        _targets("A target, as NAME=ADDRESS or a table in the file; may be repeated.", "TARGET"),
    ] = None,
    model: daemons.Model = "auto",
) -> None:
    """Run the information server, which nodes register with and anyone can ask."""
    daemons.start_logging(logs)
    from ncsd.server import ServerSettings, run_server
    from ncsd.wire.addresses import SERVER_PORT, Address

    # A server on a port chosen by chance has no earlier run to go on from.
    if state_dir is None and (port := Address.parse_listen(listen, SERVER_PORT).port):
        state_dir = daemons.default_state_dir(f"server-{port}")
    settings = ServerSettings(
        listen=listen,
        state_dir=state_dir,
        store=store,
        landmarks=tuple(landmark or ()),
        landmark_count=landmark_count,
        lease_s=lease,
        max_hosts=max_hosts,
        max_pairs=max_pairs,
        metrics_by=metrics_by,
        target_networks=tuple(n for value in target_network or () for n in value.split(",")),
        targets=_read_targets(target or []),
        model=model,
        **vars(access),
        **vars(dns),
    )
    daemons.serve("the server", run_server(settings), context)


def _read_targets(texts: list[str]) -> dict[str, "TargetRequest"]:
    """A table of the settings file arrives as JSON."""
    from ncsd.wire.codec import checked
    from ncsd.wire.targets import TargetRequest

    found = {}
    for text in texts:
        name, _, address = text.rpartition("=")
        try:
            fields = (
                json.loads(text) if text.startswith("{") else {"name": name, "address": address}
            )
            if not isinstance(name := fields.pop("name", None), str) or not name:
                raise InputError("write NAME=ADDRESS, or a table with a name and an address")
            if name in found:
                raise InputError("its name is given twice")
            found[name] = checked(TargetRequest, fields)
        except ValueError as error:
            raise InputError(f"--target {text[:300]}: {error}") from None
    return found

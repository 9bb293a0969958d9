"""``ncsd target add``, ``list`` and ``remove``."""

from typing import Annotated

import typer

from ncsd.cli import asking
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, print_table, printable, warn
from ncsd.limits import TargetProbe

HELP = "Add, list or remove targets: hosts that run no daemon."
_Name = Annotated[str, typer.Argument(help="The target's name in the fleet.")]


def add(
    remote: asking.RemoteFlags,
    name: _Name,
    address: Annotated[str, typer.Argument(help="Its host name or IP address, and any port.")],
    probe: Annotated[
        TargetProbe | None, option("How to probe it.", default="tcp with a port, else icmp")
    ] = None,
    tag: Annotated[list[str] | None, option("A label; may be repeated.")] = None,
    ttl: Annotated[float | None, option("Remove it after this long.", "SECONDS", "never")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Have the fleet probe a host that runs no daemon. This needs the fleet token."""
    with remote.connect() as client:
        added = client.add_target(name, address, probe=probe, tags=tag or (), ttl_s=ttl)
    if added.problem:
        warn(added.problem)
    if as_json:
        print_json(added.model_dump())
    else:
        print(printable(f"Added the target {added.name}: {added.probe} to {added.address}."))


def show(remote: asking.RemoteFlags, as_json: JsonFlag = False) -> None:
    """List the targets, and how their probes fare."""
    with remote.connect() as client:
        found = client.targets()
    if as_json:
        print_json({"targets": [each.model_dump() for each in found]})
        return
    if not found:
        print("There is no target.")
        return
    rows = [
        (
            *(each.name, each.address, each.probe, each.state, f"{each.answering}/{each.probers}"),
            *("-" if each.ttl_s is None else f"{each.ttl_s:.0f}", " ".join(each.tags)),
        )
        for each in found
    ]
    print_table(("TARGET", "ADDRESS", "PROBE", "STATE", "ANSWERING", "TTL_S", "TAGS"), rows)
    for each in found:
        if each.problem:
            warn(f"{each.name}: {each.problem}")
        elif each.rejected:
            reasons = ", ".join(f"{why} for {count}" for why, count in each.rejected.items())
            warn(f"{each.name}: some of its {each.probers} probers are turned back: {reasons}")


def remove(remote: asking.RemoteFlags, name: _Name, as_json: JsonFlag = False) -> None:
    """Stop probing a target, and forget it. This needs the fleet token."""
    with remote.connect() as client:
        removed = client.remove_target(name)
    if as_json:
        print_json(removed.model_dump())
    else:
        print(printable(f"Removed the target {removed.name}."))


COMMANDS = {"add": add, "list": show, "remove": remove}

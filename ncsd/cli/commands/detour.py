"""``ncsd detour``."""

from typing import Annotated

import typer

from ncsd.cli import asking
from ncsd.cli.asking import milliseconds
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, print_table, printable, warn
from ncsd.limits import DETOUR_MAX_AGE_S, PLAN_TIMEOUT_S


def command(
    remote: asking.RemoteFlags,
    a: Annotated[str, typer.Argument(help="A host's name.")],
    b: Annotated[
        str | None, typer.Argument(help="Another host; without it, from the node to A.")
    ] = None,
    k: Annotated[int, typer.Option("-k", "--k", help="How many relays to show.")] = 3,
    tag: Annotated[list[str] | None, option("Only relays with this tag; may be repeated.")] = None,
    max_age: Annotated[
        float, option("Take older measurements again.", "SECONDS", min=0)
    ] = DETOUR_MAX_AGE_S,
    model: asking.ModelOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Find relays through which A reaches B sooner, or at all."""
    from_, to = remote.ends(a, b)
    with remote.connect(PLAN_TIMEOUT_S) as client:
        found = client.detour(from_, to, k=k, tags=tag or (), max_age_s=max_age, model=model)
    if found.hint:
        warn(found.hint)
    if as_json:
        print_json(found.model_dump())
        return
    direct_ms = found.direct.rtt_ms
    direct = "unreachable" if direct_ms is None else f"{milliseconds(direct_ms)} ms"
    ends = (asking.marked(name, name in found.direct.targets) for name in (found.from_, found.to))
    print(printable(f"{' -> '.join(ends)}: {direct} directly"))
    if found.relays:
        times = [(r.rtt_ms, r.gain_ms, *(leg.rtt_ms for leg in r.legs)) for r in found.relays]
        print_table(
            ("VIA", "RTT_MS", "GAIN_MS", "TO_RELAY_MS", "FROM_RELAY_MS"),
            [(r.via, *map(milliseconds, row)) for r, row in zip(found.relays, times, strict=True)],
        )
    else:
        print(f"No relay was found {'to reach both' if direct_ms is None else 'quicker'}.")
    print(f"Relays measured: {found.tried} of {found.considered:,}.")

"""``ncsd events``."""

import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

from ncsd.cli import asking
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, printable, warn

if TYPE_CHECKING:
    from ncsd.client import BlockingClient
    from ncsd.wire.watch import Event

_POLL_S = 1.0


def command(
    remote: asking.RemoteFlags,
    follow: Annotated[bool, option("Go on printing events as they come, until Ctrl-C.")] = False,
    last: Annotated[int, option("Start with this many of the newest.", min=0, max=1000)] = 1000,
    as_json: JsonFlag = False,
) -> None:
    """List the hosts that came and went, cuts, loss, and shifts of RTT, oldest first."""
    with remote.connect() as client:
        found = client.events(last=last)
        if as_json and not follow:
            print_json(found.model_dump())
            return
        for event in found.events:
            _print(event, as_json)
        if follow:
            with suppress(KeyboardInterrupt):
                _follow(client, found.next, as_json)
        elif not found.events:
            print("No events yet.")


def _follow(client: "BlockingClient", cursor: str, as_json: bool) -> None:
    """An outage is when events matter most, so it outlasts one."""
    from ncsd.client import Unavailable

    down = False
    while True:
        time.sleep(_POLL_S)
        try:
            found = client.events(cursor)
        except Unavailable as error:
            if not down:
                warn(f"{error}; trying again")
            down = True
            continue
        cursor, down = found.next, False
        for event in found.events:
            _print(event, as_json)


def _print(event: "Event", as_json: bool) -> None:
    if as_json:
        print_json(event.model_dump())
        return
    moment = datetime.fromtimestamp(event.time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    print(printable(f"{moment}  {event.kind:<11}  {event.message}"), flush=True)

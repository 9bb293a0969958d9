"""``ncsd backup``."""

from pathlib import Path
from typing import Annotated

from ncsd.cli import daemons
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, printable


def command(
    out: Annotated[Path, option("The file to write: .sqlite.")],
    state_dir: Annotated[
        Path | None,
        option("The server's state folder.", "DIR", default="~/.local/state/ncsd/server-7400"),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Copy a server's state, even while it runs."""
    from ncsd.files import check_output
    from ncsd.store.backup import back_up
    from ncsd.wire.addresses import SERVER_PORT

    check_output(out, endings=(".sqlite",))
    hosts = back_up(state_dir or daemons.default_state_dir(f"server-{SERVER_PORT}"), out)
    if as_json:
        print_json({"out": str(out), "hosts": hosts})
    else:
        print(printable(f"Wrote the state of {hosts} hosts to {out}."))

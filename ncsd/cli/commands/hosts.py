"""``ncsd hosts``."""

from typing import Annotated

from ncsd.cli import asking
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, print_table


def command(
    remote: asking.RemoteFlags,
    tag: asking.TagsOption = None,
    search: Annotated[str, option("Only hosts with this in a name or tag.", "TEXT")] = "",
    as_json: JsonFlag = False,
) -> None:
    """List the positioned hosts."""
    with remote.connect() as client:
        found = client.hosts(tags=tag or (), search=search)
    if as_json:
        print_json({"hosts": [host.model_dump() for host in found]})
    elif not found:
        print("No positioned host matches." if tag or search else "No host is positioned yet.")
    else:
        print_table(
            ("HOST", "ADDRESS", "LANDMARK", "AGE_S", "TAGS"),
            [
                (
                    h.name,
                    h.address,
                    "yes" if h.landmark else "target" * h.target,
                    f"{h.age_s:.0f}",
                    " ".join(h.tags),
                )
                for h in found
            ],
        )

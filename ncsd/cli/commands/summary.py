"""``ncsd summary``."""

from typing import TYPE_CHECKING, Annotated

from ncsd.cli import asking
from ncsd.cli.flags import option
from ncsd.cli.terminal import JsonFlag, print_json, print_table, warn

if TYPE_CHECKING:
    from ncsd.wire.watch import GroupSummary

_HEADER = "FROM TO PAIRS MIN_MS MEDIAN_MS P90_MS MAX_MS JITTER_MS LOSS PROBES UNREACHABLE SUSPECT"


def command(
    remote: asking.RemoteFlags,
    by: Annotated[
        str | None, option("Group hosts by the values of their tags KEY=value.", "KEY")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show RTTs, loss and cuts in the whole fleet, or between its zones."""
    with remote.connect() as client:
        found = client.summary(by)
    if found.hint:
        warn(found.hint)
    if as_json:
        print_json(found.model_dump())
        return
    print_table(_HEADER.split(), map(_row, found.groups))
    if found.sampled:
        warn("the fleet is large, so RTTs and counts of pairs are estimated from a sample of hosts")


def _row(group: "GroupSummary") -> list[str]:
    times_ms = group.min_ms, group.median_ms, group.p90_ms, group.max_ms, group.jitter_ms
    return [
        *("(all)" if value is None else value for value in (group.from_, group.to)),
        str(group.pairs),
        *map(asking.milliseconds, times_ms),
        "-" if group.loss is None else f"{group.loss:.1%}",
        *map(str, (group.probes, group.unreachable, group.suspect)),
    ]

"""``ncsd status``."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ncsd.cli import asking
from ncsd.cli.terminal import JsonFlag, print_json, printable

if TYPE_CHECKING:
    from ncsd.wire.status import Accuracy, Learning, NodeStatus, Status

_NO_ICMP = "not allowed, for want of net.ipv4.ping_group_range or CAP_NET_RAW"


def command(remote: asking.RemoteFlags, as_json: JsonFlag = False) -> None:
    """Show how a server or node and its fleet are doing, and explain what is wrong."""
    with remote.connect() as client:
        status = client.status()
    if as_json:
        print_json(status.model_dump())
        return
    for label, text in _lines(status):
        print(f"{label:<12} {printable(text)}")


def _lines(status: "Status") -> Iterator[tuple[str, str]]:
    yield status.role, f"ncsd {status.version}, up {status.uptime_s:.0f} s, model {status.model}"
    if status.node:
        yield from _node_lines(status.node)
    if fleet := status.fleet:
        yield (
            "fleet",
            f"{fleet.positioned} of {fleet.registered} hosts positioned, "
            f"{fleet.landmarks} landmarks, {fleet.sick} sick",
        )
        if fleet.targets:
            yield "targets", ", ".join(f"{n:,} {state}" for state, n in fleet.targets.items())
        if fleet.silent:
            names = [f"{each.name} ({_ago(each.age_s)})" for each in fleet.silent_hosts]
            more = fleet.silent - len(names)
            yield "went silent", ", ".join(names + [f"{more:,} more"] * bool(more))
        if fleet.measured and fleet.positioned > 1:
            yield "measured", _learning(fleet.measured)
        yield "fleet error", _accuracy(fleet.accuracy)
    part = status.node or status.fleet
    for change in part.route_changes[:3] if part else ():
        towards = ", ".join(change.references)
        yield "route change", f"{change.age_s:.0f} s ago, from {change.host} to {towards}"
    for problem in status.problems:
        yield "problem", f"{problem.host}: {problem.message}" if problem.host else problem.message
    if not status.problems:
        yield "problems", "none"


def _node_lines(node: "NodeStatus") -> Iterator[tuple[str, str]]:
    state = "positioned" if node.positioned else "not positioned yet"
    yield "host", f"{node.name} at {node.address}, {state}{', a landmark' * node.landmark}"
    answering = sum(reference.rtt_ms is not None for reference in node.references)
    yield "references", f"{answering} of {len(node.references)} answering"
    yield "sweep", f"{node.swept} more hosts measured"
    yield "probes", f"{node.probes_sent} sent over {node.probe.upper()}, {node.probes_lost} lost"
    if node.icmp:
        icmp = f"{node.icmp} socket" if node.icmp != "none" else _NO_ICMP
        yield "own targets", f"{node.targets} probed; ICMP: {icmp}"
    yield "own error", _accuracy(node.accuracy)


def _ago(age_s: float) -> str:
    return f"{age_s:.0f} s ago" if age_s < 120 else f"{age_s / 60:.0f} min ago"


def _learning(learning: "Learning") -> str:
    earlier = [
        (age_s, share) for age_s, share in learning.history if age_s >= 60
    ] or learning.history[:1]
    then = "".join(f", {share:.1%} {age_s:.0f} s ago" for age_s, share in earlier[-1:])
    return f"{learning.share:.1%} of all pairs{then}"


def _accuracy(accuracy: "Accuracy") -> str:
    if accuracy.median_error is None:
        return "no audit yet (there is none while every host probes every other)"
    return (
        f"median {accuracy.median_error:.1%}, 90th percentile {accuracy.p90_error or 0:.1%}, "
        f"{accuracy.coverage or 0:.0%} inside their intervals ({accuracy.samples} audit probes)"
    )

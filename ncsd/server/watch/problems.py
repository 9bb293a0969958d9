"""What is wrong with the fleet: its cuts and loss, and what its hosts say of themselves."""

from collections.abc import Iterator

from ncsd.server.registry import Registry
from ncsd.server.watch.watcher import Watcher
from ncsd.wire.status import Finding

MAX_HOSTS_EXPLAINED = 20
# What a host may report when it is on one side of a cut.
_FROM_CUTS = {"references-unreachable", "udp-silent", "address-unreachable"}


def problems(registry: Registry, watcher: Watcher) -> Iterator[Finding]:
    """A cut stands for what its hosts say of it, unless it is of one host that knows why."""
    sick, explained = registry.problems, list[dict[str, int]]()
    for cut in registry.memory.cuts:
        sides = cut.sides  # which a look may replace at any moment
        smaller = [name for name in cut.hosts[:2] if sides.get(name)]
        codes = {finding.code for name in smaller for finding in sick.get(name, ())} & _FROM_CUTS
        if len(smaller) > 1 or codes <= {"references-unreachable"}:
            explained.append(sides)
            yield Finding.of("cut", f"{cut.message}. Check the routes and firewalls between them")
    for loss in watcher.losses.found:
        yield Finding.of("loss", loss.message)
    shown = 0
    for name, findings in sick.items():
        if any(name in sides for sides in explained):
            findings = tuple(each for each in findings if each.code not in _FROM_CUTS)
        if (shown := shown + bool(findings)) > MAX_HOSTS_EXPLAINED:
            return
        yield from (finding.model_copy(update={"host": name}) for finding in findings)

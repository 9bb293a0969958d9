"""What a server knows of one target while it runs."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from ncsd.limits import DEAD_AFTER
from ncsd.mesh.identity import hashed
from ncsd.mesh.sample import Status
from ncsd.positioning import Position
from ncsd.server.targets.table import StoredTarget
from ncsd.wire.addresses import Address
from ncsd.wire.duties import Duty

# A target is silent after so many losses since its last answer, seen by so many of its probers.
SILENT_LOSSES, SILENT_PROBERS = 12, 8
# Two reports date the same answer this far apart at most.
_DATING_S = 2.0


class Outcome(NamedTuple):
    """How one prober's last probe ended, and whether the target has ever answered it."""

    status: Status
    probed_at: float
    failures: int
    has_answered: bool


@dataclass(eq=False)
class Site:
    """A target at one IP address. Nothing that is known of it carries over to another.

    ``crew`` has, for each prober, when it last said that it probes the target, or else when it is
    told to: infinite until then. ``barred`` has the time until which a node is not to be chosen.
    """

    duty: Duty
    crew: dict[str, float] = field(default_factory=dict)
    barred: dict[str, float] = field(default_factory=dict)
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    answered_at: float = -math.inf
    silent_after: float | None = None
    recruited_at: float = -math.inf
    chosen_among: int = 0
    fitted: Position | None = None
    anycast: bool = False
    fitted_at: float = -math.inf
    fitted_to: dict[str, tuple[float, int]] = field(default_factory=dict)
    review_at: float = -math.inf

    @property
    def silent(self) -> bool:
        return self.silent_after is not None

    @property
    def has_answered(self) -> bool:
        return self.answered_at > -math.inf

    def rejections(self) -> Counter[Status]:
        """How many probers had their last probe turned back, for each reason."""
        return Counter(
            each.status for each in self.outcomes.values() if each.status >= Status.REFUSED
        )

    def note(self, node: str, status: Status, at: float, failures: int) -> None:
        """Take a sample from any node."""
        if not failures:
            self.answered_at = max(self.answered_at, at)
        before = self.outcomes.get(node)
        if node in self.crew and (before is None or at >= before.probed_at):
            has_answered = not failures or bool(before and before.has_answered)
            self.outcomes[node] = Outcome(status, at, failures, has_answered)
            if before is None or before.failures != failures:
                self.review_at = -math.inf

    def judge(self) -> None:
        if self.silent_after is None:
            if self.is_failing():
                self.silent_after = self.answered_at
        elif self.answered_at > self.silent_after + _DATING_S:
            self.silent_after = None

    def is_failing(self) -> bool:
        """Probers that it has never answered count only if it has answered none."""
        everyone = self.outcomes.values()
        witnesses = [each for each in everyone if each.has_answered] or everyone
        losses = [
            min(each.failures, 1 + (each.probed_at - self.answered_at) / self.duty.gap_s)
            for each in witnesses
            if each.failures and each.probed_at > self.answered_at
        ]
        if not losses or len(losses) < min(SILENT_PROBERS, len(witnesses)):
            return False
        return sum(losses) >= min(SILENT_LOSSES, DEAD_AFTER * len(witnesses))


@dataclass(eq=False)
class Tracked:
    """Without a ``site``, ``trouble`` is its state and the reason.

    ``ips`` are all its addresses, and ``moved_at`` is when it last gave one up for another.
    """

    entry: StoredTarget
    since: float
    site: Site | None = None
    trouble: tuple[str, str] | None = None
    resolve_at: float = -math.inf
    resolved_at: float = -math.inf
    restored: bool = False
    ips: list[str] = field(default_factory=list)
    moved_at: float = -math.inf

    def __post_init__(self) -> None:
        self.name = self.entry.name
        self.probe, self.endpoint = self.entry.request().endpoint()

    @property
    def ip(self) -> str | None:
        return self.site.duty.ip if self.site else None

    @property
    def address(self) -> str:
        return str(Address(self.site.duty.ip, self.site.duty.port) if self.site else self.endpoint)

    def is_unassigned(self, now: float, lease_s: float) -> bool:
        """Whether no node has been found to probe it, though there has been time."""
        if self.site is None or self.site.crew:
            return False
        return now - max(self.since, self.moved_at, self.site.recruited_at) > lease_s

    def identity_at(self, ip: str) -> int:
        """A hash, so that every server finds the same."""
        return hashed(self.name, self.probe, ip, self.endpoint.port)

    def site_at(self, ip: str) -> Site:
        identity, port = self.identity_at(ip), self.endpoint.port
        return Site(
            Duty(name=self.name, identity=identity, probe=self.probe, ip=ip, port=port, gap_s=1e6)
        )

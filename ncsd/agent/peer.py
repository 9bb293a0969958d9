"""A host that this one probes, and when its next probe is due."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from ncsd.limits import DEAD_AFTER, PairKind
from ncsd.mesh import table
from ncsd.mesh.row import WINDOW, Row
from ncsd.mesh.schedule import Reason
from ncsd.mesh.timing import Timing

# A swept pair's role is why it is swept. A passing peer is measured once.
Role: TypeAlias = PairKind | Literal["reference", "target", "passing"]

# All of these are in intervals. A swept pair is not probed more often than a reference is, once it
# has a window of samples.
_LEAST_GAP, _FILLING_GAP = 32, 2
# An unreachable pair is retried after this share of the time for which it has been so, within the
# bounds: the first for a reference, since it may be the host's only tie across a cut.
_RETRY_SHARE, _FIRST_RETRY, _LAST_RETRY = 0.25, 6, (48, 1200)
# A rise may be a passing queue. It is probed again when it is this many times as old, up to an age.
_RISE_GAPS, _RISE_WATCHED = 3, 12


class Order(NamedTuple):
    """A host to probe. ``contact`` is for the driver alone.

    A target is probed once in ``gap_s``, and a swept pair comes with its prediction.
    """

    name: str
    identity: int
    role: Role
    contact: Any = None
    gap_s: float = 0.0
    predicted_ms: float | None = None
    low_ms: float = 0.0
    high_ms: float = math.inf


@dataclass(slots=True, eq=False)
class Demand:
    """Someone has been waiting for the pair ``since`` then."""

    since: float
    sent: int = 0
    ended: int = 0
    answered: int = 0


@dataclass(slots=True, eq=False)
class Peer:
    """Samples count if they were sent ``since`` the row began. ``heard`` is the identity that the
    host itself last gave. The row is filed under the order's, which comes from a server.

    ``asked`` is set while its row is wanted soon, ``checking`` while in a hurry, and
    ``withdrawn`` while its RTT is too doubtful to be an answer. ``worse_at`` is when it last rose
    or became unreachable.
    """

    order: Order
    row: Row
    since: float
    heard: int
    probed_at: float = -math.inf
    unanswered: int = 0
    worse_at: float = -math.inf
    expires_at: float = math.inf
    demand: Demand | None = None
    demanded_at: float = -math.inf
    asked: bool = False
    checking: bool = False
    withdrawn: bool = False
    skip: int = 0  # how many rounds it asks to be left out of, since too many hosts probe it

    @property
    def is_steady(self) -> bool:
        return self.order.role in ("reference", "target")

    @property
    def is_swept(self) -> bool:
        return not self.is_steady and self.order.role != "passing"

    @property
    def is_served(self) -> bool:
        """Whether the demand has had a row of fresh samples, or all the probes that it may."""
        if (demand := self.demand) is None or demand.ended >= DEAD_AFTER:
            return True
        return demand.answered >= WINDOW - 1 and self.row.measured_at >= demand.since

    def code(self, rtt_ms: float | None) -> int:
        """Its row in the table, if the host states this RTT."""
        flags = table.STEADY * (self.is_steady or self.order.gap_s > 0) + table.AUDIT * (
            self.order.role == "audit"
        )
        if self.row.dead:
            return table.UNREACHABLE + flags
        return (table.code_of(rtt_ms) if rtt_ms and not self.withdrawn else table.PENDING) + flags

    def task(self, timing: Timing, *, restless: bool) -> tuple[Reason, float]:
        """Why it is next probed, and from when on. If ``restless``, an odd sample is no news."""
        row, role, last = self.row, self.order.role, self.probed_at
        if self.demand and self.demand.sent < DEAD_AFTER:
            bursting = self.demand.sent < WINDOW - 1
            return "demand", last + (timing.burst_gap_s if bursting else timing.confirm_gap_s)
        if role == "passing" and self.order.gap_s:
            return "old", self.expires_at  # a target gets no probe beyond those of the demand
        if role == "target":
            # Its gap is a promise to the target, so nothing hurries it by much.
            unsure = row.odd or (row.samples == 1 and not row.failures)
            return "target", last + self.order.gap_s / (2 if unsure else 1)
        if self.unanswered >= DEAD_AFTER and not row.dead:
            return "confirm", last + timing.timeout_s
        if ((row.odd and not restless) or row.failures) and not row.dead:
            pressing = self.checking or (
                role == "reference" and row.failures and self.unanswered > 1
            )
            return "recheck" if pressing else "confirm", last + timing.confirm_gap_s
        if self.checking and not self.unanswered:
            return "check", max(last, self.since)
        if self.asked:
            return "asked", last
        reason, due = self._usual_task(timing.interval_s)
        if restless and reason == "reference":  # all pairs then go stale alike
            return "old", last + _LEAST_GAP * timing.interval_s
        return reason, due

    def _usual_task(self, interval_s: float) -> tuple[Reason, float]:
        role, last = self.order.role, self.probed_at
        if self.row.dead:
            gap_s = max(_RETRY_SHARE * (last - self.worse_at), _FIRST_RETRY * interval_s)
            return "retry", last + min(gap_s, _LAST_RETRY[role != "reference"] * interval_s)
        if (age_s := last - self.worse_at) < _RISE_WATCHED * interval_s:
            return "retry", last + _RISE_GAPS * max(age_s, interval_s / 10)
        if role == "reference":
            return "reference", last + self.skip * 2 * _LEAST_GAP * interval_s
        if last == -math.inf:
            return "asked" if role in ("asked", "passing") else "new", self.since
        if role == "passing":
            return "old", self.expires_at
        return "old", last + (
            _LEAST_GAP if self.row.samples == WINDOW else _FILLING_GAP
        ) * interval_s

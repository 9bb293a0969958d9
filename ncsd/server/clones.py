"""Noticing two live hosts with one name and key, as after a machine is cloned with its state.

Each keeps replacing the other's record. One host that moves does so once, and its revisions only
grow. So a record may displace another once in a lease from each address, and the second try is
refused. If the host that holds the name is heard after that, there are two.
"""

from dataclasses import dataclass, field

from cachetools import FIFOCache

from ncsd.pacing import Clock
from ncsd.service.records import Record
from ncsd.wire.fleet import HostRecord
from ncsd.wire.problems import NameTaken, TooMany
from ncsd.wire.status import Finding

_MAX_ADDRESSES = 8


@dataclass(slots=True)
class _Contest:
    until: FIFOCache[str, float] = field(default_factory=lambda: FIFOCache(_MAX_ADDRESSES))
    refused: str | None = None
    finding: Finding | None = None


class Clones:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._contests: dict[str, _Contest] = {}

    def check(self, held: Record, offered: HostRecord, lease_s: float) -> None:
        """Raises an ApiError if the offered record must not replace the one that is held."""
        if offered.address == held.address and offered.revision >= held.revision:
            return
        contest = self._contests.setdefault(held.name, _Contest())
        again = contest.until.get(offered.address, 0.0) > self._clock()
        contest.until[offered.address] = self._clock() + lease_s
        if not again:
            return
        contest.refused = offered.address
        if contest.finding:
            raise NameTaken(contest.finding.message)
        raise TooMany(
            f"the record of {held.name!r} keeps changing back and forth; the one with the address "
            f"{held.address} stands until its lease ends"
        )

    def renewed(self, held: Record) -> tuple[Finding, ...]:
        """Note that the holder of the record was heard, and give what is wrong with it."""
        if (contest := self._contests.get(held.name)) is None:
            return ()
        now = self._clock()
        if contest.refused and contest.until.get(contest.refused, 0.0) > now:
            contest.finding = Finding.of(
                "cloned",
                f"two live hosts share one name and key, at {held.address} and {contest.refused}, "
                "and the second is kept out of the fleet. On the copy, delete key.json from the "
                "state folder and choose another --name",
            )
            return (contest.finding,)
        contest.refused = contest.finding = None
        if max(contest.until.values()) <= now:
            self.forget(held.name)
        return ()

    def forget(self, name: str) -> None:
        self._contests.pop(name, None)

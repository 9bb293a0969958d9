"""The beacons on a host's probes and replies, and what it learns from those of others."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ncsd.agent import beacon as beacons
from ncsd.agent.beacon import Beacon
from ncsd.agent.measurer import Measurer
from ncsd.agent.references import Caller, References
from ncsd.limits import MAX_PAIRS
from ncsd.mesh.identity import UNKNOWN
from ncsd.mesh.table import code_of, rtt_of

# A host that is the reference of this many times as many as it has asks them to probe less often.
_POPULAR = 2


@dataclass(eq=False)
class Exchange:
    """``told_by`` has the identity of each host whose RTT to this one is in the table."""

    _measurer: Measurer
    _references: References
    _sketch: Callable[[], bytes]
    told_by: dict[str, int] = field(default_factory=dict)

    def probe(self, name: str, now: float) -> bytes:
        """A reply is as long as its request, so a whole sketch also makes room for the peer's."""
        if (reference := self._references.held.get(name)) is None:
            return self._own(name, now).to_bytes()
        if reference.delivered == (checksum := beacons.checksum(self._sketch())):
            return self._own(name, now, checksum=checksum).to_bytes()
        reference.offered = checksum
        return self._own(name, now, sketch=self._sketch()).to_bytes()

    def take_probe(self, name: str, data: bytes, now: float, probes: int) -> bytes:
        """Gives the beacon for the reply."""
        if (heard := Beacon.read(data)) is None:
            return b""
        told, references = self._hear(name, heard, now), self._references
        if (peer := self._measurer.peers.get(name)) and peer.row.dead:
            self._measurer.retry(peer, now)
        if not beacons.is_for_model(data):
            return self._own(name, now).to_bytes()
        reference, caller = references.held.get(name), references.callers.get(name)
        known = reference or caller
        sketch = heard.sketch_given(known.sketch if known else None)
        useful = bool(reference) or (told and references.has_room_for(name))
        if sketch and reference:
            reference.sketch, reference.beacons = sketch, True
        elif sketch and useful:
            references.callers[name] = Caller(heard.identity, sketch, probes)
        if heard.sketch:
            return self._own(name, now, sketch=self._sketch()).to_bytes()
        crowd = len(references.callers) + len(references.landmarks)
        brief = self._own(name, now, checksum=beacons.checksum(self._sketch()))
        skip = crowd // (_POPULAR * references.budget)
        return brief._replace(lacking=useful and not sketch, skip=skip).to_bytes()

    def take_reply(self, name: str, data: bytes | None, now: float) -> None:
        if (heard := Beacon.read(data)) is None:
            return
        self._hear(name, heard, now)
        if (reference := self._references.held.get(name)) is None:
            return
        sketch = heard.sketch_given(reference.sketch)
        if heard.sketch:
            # While the peer is on the move, a brief probe would only find that out again.
            reference.delivered = reference.offered if sketch == reference.sketch else None
        elif heard.lacking or not sketch:
            reference.delivered = None
        if sketch:
            reference.sketch, reference.beacons = sketch, True
        if not heard.sketch:
            reference.peer.skip = 0 if self._measurer.schedule.hurried else heard.skip

    def _own(
        self, name: str, now: float, *, sketch: bytes | None = None, checksum: int | None = None
    ) -> Beacon:
        measurer = self._measurer
        own, peer = measurer.identity.value, measurer.peers.get(name)
        if peer is None or peer.row.rtt_ms is None or peer.withdrawn or measurer.identity.doubted:
            return Beacon(own, sketch=sketch, checksum=checksum)
        rtt_ms, age_s = measurer.stated_ms(peer), now - peer.row.measured_at
        return Beacon(own, rtt_ms, age_s, peer.heard, sketch, checksum)

    def _hear(self, name: str, heard: Beacon, now: float) -> bool:
        """Tells whether it had an RTT to where this host now is."""
        measurer, table, own = self._measurer, self._measurer.table, self._measurer.identity.value
        if heard.identity in (own, UNKNOWN):
            return False
        if peer := measurer.peers.get(name):
            measurer.hear(peer, heard.identity, now)
        if self.told_by.get(name, heard.identity) != heard.identity:
            table.drop(self.told_by.pop(name))
        room = name in self.told_by or len(self.told_by) < MAX_PAIRS
        if not (heard.rtt_ms and heard.as_of == own % 256 and room):
            return False
        self.told_by[name], known_ms = heard.identity, rtt_of(table.code(heard.identity, own))
        if table.put(heard.identity, own, code_of(heard.rtt_ms), now - heard.age_s):
            measurer.hint(known_ms, heard.rtt_ms, now)
        return True

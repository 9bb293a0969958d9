"""Which form of beacon goes on each probe and reply: a whole one only if the other end lacks it."""

from collections.abc import Callable
from dataclasses import dataclass

from ncsd.positioning.host import beacon as beacons
from ncsd.positioning.host.inbound import InboundPeers
from ncsd.positioning.host.peer import Peer
from ncsd.positioning.host.references import References

# A host that is the reference of this many times as many as it has asks them to probe less often.
POPULAR = 2


@dataclass(eq=False)
class Exchange:
    """``_whole`` gives the host's whole beacon for a peer."""

    _references: References
    _inbound: InboundPeers
    _whole: Callable[[str], bytes]

    def probe(self, name: str) -> bytes:
        """A reply is as long as its request, so a whole beacon also makes room for the peer's."""
        peer, whole = self._references.peers[name], self._whole(name)
        own = beacons.checksum(whole)
        if peer.reads_brief and peer.delivered == own:
            return beacons.brief(whole)
        peer.offered = own
        return whole

    def reply(self, name: str, heard: bytes) -> bytes:
        if not beacons.is_brief(heard):
            return self._whole(name)
        references = self._references
        useful = name in references.peers or self._inbound.would_keep(name, heard)
        lacking = useful and not self._expanded(name, heard)
        skip = (len(self._inbound) + len(references.landmarks)) // (POPULAR * references.budget)
        return beacons.brief(self._whole(name), lacking=lacking, skip=skip)

    def take_probe(self, name: str, heard: bytes, now: int) -> None:
        whole = self._expanded(name, heard) if beacons.is_brief(heard) else heard
        if not (whole and beacons.is_beacon(whole)):
            return
        if peer := self._references.peers.get(name):
            peer.hear(whole)
            peer.reads_brief |= whole is not heard
            if peer.dead or not peer.trusted_ms:
                self._references.hasten(name)
        else:
            self._inbound.note(name, whole, now)

    def _expanded(self, name: str, brief: bytes) -> bytes | None:
        peer = self._references.peers.get(name)
        return beacons.expanded(brief, peer.beacon if peer else self._inbound.beacon_of(name))


def take_reply(peer: Peer, reply: bytes | None) -> None:
    """Take the beacon on a reply.

    A host that does not know brief beacons answers them with none.
    """
    if reply and beacons.is_beacon(reply):
        # While the peer is on the move, a brief probe would only find that out again.
        moving = beacons.checksum(reply) != beacons.checksum(peer.beacon)
        peer.delivered = None if moving else peer.offered
        peer.hear(reply)
    elif reply and beacons.is_brief(reply):
        whole = beacons.expanded(reply, peer.beacon)
        peer.skip = beacons.skip_of(reply)
        if whole is None or beacons.is_lacking(reply):
            peer.delivered = None
        if whole:
            peer.hear(whole)
    else:
        peer.reads_brief = False

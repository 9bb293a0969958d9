"""Which form of beacon goes on each probe and reply: a whole one only if the other end lacks it."""

from ncsd.positioning.host import beacon as beacons
from ncsd.positioning.host.peer import Peer


def for_probe(peer: Peer, whole: bytes) -> bytes:
    """A reply is as long as its request, so a whole beacon also makes room for the peer's."""
    own = beacons.checksum(whole)
    if peer.reads_brief and peer.delivered == own:
        return beacons.brief(whole)
    peer.offered = own
    return whole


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

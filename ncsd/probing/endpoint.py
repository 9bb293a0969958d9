"""A host's UDP port, on which it both answers probes and sends its own."""

import socket
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from ncsd.mesh.sample import Sample
from ncsd.probing.prober import Prober
from ncsd.probing.reflector import Reflector
from ncsd.probing.stamp_prober import StampProber
from ncsd.probing.tcp_prober import TcpProber
from ncsd.probing.timed_socket import Datagram, TimedSocket
from ncsd.wire import stamp
from ncsd.wire.tokens import TokenFile


@contextmanager
def probing(
    udp: socket.socket,
    name: str,
    protocol: str,
    tokens: TokenFile | None,
    reflector: Reflector,
    take: Callable[[Sample], None],
) -> Iterator[Prober]:
    """Reflect on the socket, and give the prober for this protocol."""

    def deliver(datagram: Datagram) -> None:
        if stamp.is_request(datagram.data):
            reflector.reflect(datagram, timed)
        elif stamp_prober.is_reply(datagram.data):
            stamp_prober.receive(datagram)
        else:
            reflector.counts["unreadable"] += 1

    with (
        closing(TimedSocket(udp, deliver)) as timed,
        closing(StampProber(name, tokens, take)) as stamp_prober,
        closing(TcpProber(take)) as tcp_prober,
    ):
        stamp_prober.shared = timed
        yield stamp_prober if protocol == "udp" else tcp_prober

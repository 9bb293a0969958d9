"""A node's two sockets, on one port number, and what is attached to the UDP one."""

import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager

from ncsd.errors import NcsdError
from ncsd.node.prober import Outcome, Prober
from ncsd.node.reflector import Reflector
from ncsd.node.settings import NodeSettings
from ncsd.node.tcp_prober import TcpProber
from ncsd.node.udp import Datagram, TimedSocket
from ncsd.node.udp_prober import UdpProber
from ncsd.service.listener import bind
from ncsd.wire import stamp
from ncsd.wire.addresses import Address
from ncsd.wire.tokens import TokenFile

_TRIES_FOR_A_FREE_PORT = 20


def bind_both(address: Address) -> tuple[socket.socket, socket.socket]:
    """TCP and UDP. Port 0 takes any number that is free for both."""
    tries_left = _TRIES_FOR_A_FREE_PORT if address.port == 0 else 1
    while True:
        tcp = bind(address, socket.SOCK_STREAM)
        try:
            return tcp, bind(address._replace(port=tcp.getsockname()[1]), socket.SOCK_DGRAM)
        except NcsdError:
            tcp.close()
            if not (tries_left := tries_left - 1):
                raise


@contextmanager
def probing(
    udp: socket.socket,
    settings: NodeSettings,
    tokens: TokenFile | None,
    reflector: Reflector,
    outcome: Outcome,
) -> Iterator[Prober]:
    """Reflect on the socket, and give the prober that the settings ask for."""

    def deliver(datagram: Datagram) -> None:
        if stamp.is_request(datagram.data):
            reflector.reflect(datagram, timed)
        else:
            udp_prober.receive(datagram)

    with (
        closing(TimedSocket(udp, deliver)) as timed,
        UdpProber(settings.name, tokens, outcome) as udp_prober,
        TcpProber(outcome) as tcp_prober,
    ):
        udp_prober.shared = timed
        yield udp_prober if settings.probe == "udp" else tcp_prober

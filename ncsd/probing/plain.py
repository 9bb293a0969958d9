"""Single probes of hosts that run no daemon: ICMP echo, a TCP handshake, or STAMP with no TLV.

Each has a socket of its own for as long as it waits, and sends one packet.
"""

import asyncio
import secrets
import socket
import struct
import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Literal, TypeAlias

from ncsd.limits import PROBE_TIMEOUT_S, TargetProbe
from ncsd.mesh.sample import Status
from ncsd.probing.handshake import Handshake
from ncsd.probing.paths import family_of
from ncsd.probing.rejections import rejection_of
from ncsd.probing.stamp_prober import clock_stepped
from ncsd.probing.timed_socket import Datagram, TimedSocket
from ncsd.wire import stamp
from ncsd.wire.addresses import Address

# The kernel would send the SYN again after a second, and triple what a silent target gets.
_HANDSHAKE_S = 0.9
_ECHO = struct.Struct("!BBHHH")
# By IP version: the protocol, and the types of a request and of its reply.
_ICMP = {
    socket.AF_INET: (socket.IPPROTO_ICMP, 8, 0),
    socket.AF_INET6: (socket.IPPROTO_ICMPV6, 128, 129),
}
_PAYLOAD_BYTES = 56  # as ping sends

# The RTT in ms, or why there is none.
Result: TypeAlias = float | Status


async def probe_once(probe: TargetProbe, address: Address) -> Result:
    """The address must have been checked."""
    try:
        return await {"icmp": _echo, "tcp": _handshake, "stamp": _stamp}[probe](address)
    except OSError as error:
        return rejection_of(error.errno) or Status.LOST


def icmp_access(family: socket.AddressFamily) -> Literal["ping", "raw", "none"]:
    """The kind of ICMP socket that this process may open."""
    with suppress(OSError), _icmp_socket(family) as opened:
        return "raw" if opened.type == socket.SOCK_RAW else "ping"
    return "none"


def _icmp_socket(family: socket.AddressFamily) -> socket.socket:
    try:
        return socket.socket(family, socket.SOCK_DGRAM, _ICMP[family][0])
    except OSError:
        return socket.socket(family, socket.SOCK_RAW, _ICMP[family][0])


async def _echo(address: Address) -> Result:
    """A ping socket rewrites the identifier, so a reply is known by its random payload."""
    family, payload = family_of(address.host), secrets.token_bytes(_PAYLOAD_BYTES)
    (_, asking, answering), identifier = _ICMP[family], secrets.randbits(16)
    sequence = secrets.randbits(16)
    # For IPv6 the kernel sums.
    checksum = -int.from_bytes(_ECHO.pack(asking, 0, 0, identifier, sequence) + payload) % 0xFFFF
    request = _ECHO.pack(asking, 0, checksum, identifier, sequence) + payload

    def held_ns(packet: bytes, _sent_ns: int) -> int | None:
        reply = packet[-len(request) :]  # some sockets give the IP header too
        # An error quotes the request, whose type then stands where the reply's would.
        return 0 if reply[_ECHO.size :] == payload and reply[0] == answering else None

    def is_ours(quoted: bytes) -> bool:
        """A raw socket gets the errors for every echo request of this host."""
        return len(quoted) == _ECHO.size and _ECHO.unpack(quoted)[-1] == sequence

    opened = _icmp_socket(family)
    return await _exchange(opened, (address.host, 0), lambda _: request, held_ns, is_ours)


async def _stamp(address: Address) -> Result:
    sequence = secrets.randbits(32)

    def held_ns(packet: bytes, sent_ns: int) -> int | None:
        reply = stamp.parse_reply(packet.ljust(stamp.BASE_BYTES, b"\0"))  # TWAMP Light's is shorter
        ours = reply and (reply.sequence, reply.sent_stamp) == (sequence, stamp.ntp_stamp(sent_ns))
        return reply.held_ns if reply and ours else None

    opened = socket.socket(family_of(address.host), socket.SOCK_DGRAM)
    return await _exchange(opened, address, lambda ns: stamp.build_request(sequence, ns), held_ns)


async def _exchange(
    opened: socket.socket,
    to: tuple[str, int],
    build: Callable[[int], bytes],
    held_ns: Callable[[bytes, int], int | None],
    is_ours: Callable[[bytes], bool] = lambda _quoted: True,
) -> Result:
    """``held_ns`` gives the other end's own time if a packet is the reply, and else None.

    ``is_ours`` says whether what an ICMP error quotes is of this probe.
    """
    answer: asyncio.Future[tuple[int, int] | Status] = asyncio.Future()

    def deliver(datagram: Datagram) -> None:
        if sent_ns and not answer.done() and (held := held_ns(datagram.data, sent_ns)) is not None:
            answer.set_result((datagram.received_ns - sent_ns - held, held))

    def rejected(rejection: Status, quoted: bytes | None) -> None:
        if not answer.done() and (quoted is None or is_ours(quoted)):
            answer.set_result(rejection)

    with closing(TimedSocket(opened, deliver, rejected)) as timed:
        lead_ns = time.time_ns() - time.monotonic_ns()
        if (sent_ns := timed.send(build, to)) is not None:
            await asyncio.wait([answer], timeout=PROBE_TIMEOUT_S)
    found = answer.result() if answer.done() else None
    if isinstance(found, Status):
        return found
    if found is None or sent_ns is None:
        return Status.LOST
    rtt_ns, held = found
    if rtt_ns < 0 or held < 0 or clock_stepped(sent_ns, sent_ns - lead_ns):
        return Status.SPOILT
    return rtt_ns / 1e6


async def _handshake(address: Address) -> Result:
    answer: asyncio.Future[Result] = asyncio.Future()
    with closing(Handshake(address, answer.set_result)):
        await asyncio.wait([answer], timeout=_HANDSHAKE_S)
    return answer.result() if answer.done() else Status.LOST

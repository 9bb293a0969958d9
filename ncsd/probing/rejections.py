"""Learning from the kernel why a probe was turned back."""

import errno
import socket
import struct
import sys
from collections.abc import Iterator

from ncsd.mesh.sample import Status

# By family, Linux's IP_RECVERR and IPV6_RECVERR; Python 3.11 has no names for them.
_RECVERR = {socket.AF_INET: (socket.IPPROTO_IP, 11), socket.AF_INET6: (socket.IPPROTO_IPV6, 25)}
# The start of struct sock_extended_err: errno, origin, and ICMP's type and code.
_EXTENDED_ERROR = struct.Struct("@IBBB")
_ICMP, _ICMP6 = 2, 3
_ANCILLARY_BYTES = 512
_QUOTED_BYTES = 8  # all that a router must quote of what follows the IP header
_ERRORS_PER_TURN = 64

# By origin, type and code, the errors whose errno would pass for "host unreachable".
_BY_ICMP = {
    (_ICMP, 3, 9): Status.PROHIBITED,
    (_ICMP, 3, 10): Status.PROHIBITED,
    (_ICMP, 3, 13): Status.PROHIBITED,
    (_ICMP, 11, 0): Status.TTL_EXCEEDED,
    (_ICMP6, 3, 0): Status.TTL_EXCEEDED,
}
_BY_ERRNO = {
    errno.EACCES: Status.PROHIBITED,
    errno.EPERM: Status.PROHIBITED,
    errno.ENETUNREACH: Status.NETWORK_UNREACHABLE,
    errno.EHOSTUNREACH: Status.HOST_UNREACHABLE,
    errno.EHOSTDOWN: Status.HOST_UNREACHABLE,
    errno.ECONNREFUSED: Status.REFUSED,
    errno.ENOPROTOOPT: Status.REFUSED,
}


def rejection_of(error_number: int | None) -> Status | None:
    return _BY_ERRNO.get(error_number or 0)


def queue_errors(opened: socket.socket) -> None:
    """Have the kernel keep the ICMP errors that answer this socket's packets."""
    if sys.platform == "linux":
        opened.setsockopt(*_RECVERR[opened.family], 1)


def queued_rejections(opened: socket.socket) -> Iterator[tuple[Status, bytes]]:
    """Each with the start of the packet that it answers. Advice, as in a redirect, is left out."""
    if sys.platform != "linux":
        return
    for _ in range(_ERRORS_PER_TURN):
        try:
            quoted, notes, *_ = opened.recvmsg(_QUOTED_BYTES, _ANCILLARY_BYTES, socket.MSG_ERRQUEUE)
        except OSError:
            return
        for level, option, value in notes:
            if (level, option) == _RECVERR[opened.family]:
                number, origin, kind, code = _EXTENDED_ERROR.unpack_from(value)
                if rejection := _BY_ICMP.get((origin, kind, code)) or rejection_of(number):
                    yield rejection, quoted

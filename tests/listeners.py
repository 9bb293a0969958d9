"""A host on loopback that stands for a target, with a TCP port and a STAMP reflector."""

import asyncio
import socket
import time

from ncsd.wire import stamp
from tests.fleets import free_port


class Listener:
    """``times`` are of the STAMP probes so far, since no program sees a TCP probe.

    While it is closed, the kernel refuses both kinds.
    """

    def __init__(self, host="127.0.0.1", port=None):
        self.host, self.port, self.times = host, port or free_port(), []
        self.address = f"{host}:{self.port}"

    def __enter__(self):
        self._tcp = socket.create_server((self.host, self.port), backlog=512)
        self._udp = socket.socket(type=socket.SOCK_DGRAM)
        self._udp.bind((self.host, self.port))
        asyncio.get_running_loop().add_reader(self._udp.fileno(), self._reflect)
        return self

    def __exit__(self, *_):
        if self._udp.fileno() >= 0:
            asyncio.get_running_loop().remove_reader(self._udp.fileno())
            self._udp.close()
            self._tcp.close()

    def _reflect(self):
        self.times.append(time.monotonic())
        request, sender = self._udp.recvfrom(stamp.MAX_PACKET_BYTES)
        self._udp.sendto(stamp.build_reply(request, 0, 0, 255), sender)

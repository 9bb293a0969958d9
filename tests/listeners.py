"""A TCP server on loopback that stands for a target, and notes when it is probed."""

import asyncio
import socket
import time

from tests.fleets import free_port


class Listener:
    """``times`` are of the handshakes so far. While it is closed, the kernel refuses them."""

    def __init__(self, host="127.0.0.1", port=None):
        self.host, self.port, self.times = host, port or free_port(), []
        self.address = f"{host}:{self.port}"

    def __enter__(self):
        self._socket = socket.create_server((self.host, self.port), backlog=512)
        self._socket.setblocking(False)
        asyncio.get_running_loop().add_reader(self._socket.fileno(), self._accept)
        return self

    def __exit__(self, *_):
        if self._socket.fileno() >= 0:
            asyncio.get_running_loop().remove_reader(self._socket.fileno())
            self._socket.close()

    def _accept(self):
        self.times.append(time.monotonic())
        self._socket.accept()[0].close()

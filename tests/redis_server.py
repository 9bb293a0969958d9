"""A real Redis on loopback, which keeps nothing on disk."""

import socket
import subprocess
import time

from tests.fleets import PATIENCE_S, free_port
from tests.support import program


class RedisServer:
    def __init__(self):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        options = "--bind", "127.0.0.1", "--port", str(self.port), "--save", "", "--dir", "/"
        self._popen = subprocess.Popen(
            [program("redis-server"), *options], stdout=subprocess.DEVNULL
        )
        deadline = time.monotonic() + PATIENCE_S
        while True:
            with socket.socket() as connection:
                if connection.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            assert time.monotonic() < deadline, "redis-server did not start"
            time.sleep(0.02)

    def kill(self):
        self._popen.kill()
        self._popen.wait()

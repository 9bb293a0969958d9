"""A real Redis or Sentinel on loopback."""

import socket
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import redis

from tests.fleets import PATIENCE_S, free_port
from tests.support import program


class RedisServer:
    """It keeps on disk only what ``client.save()`` wrote. ``lines`` are its configuration."""

    def __init__(self, *lines, sentinel=False, password=None):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.client = redis.Redis("127.0.0.1", self.port, password=password, protocol=2)
        self._lines = ["bind 127.0.0.1", f"port {self.port}", *lines]
        self._lines += [] if sentinel else ['save ""', "repl-diskless-sync-delay 0"]
        self._lines += [f'requirepass "{password}"'] if password else []
        self._flags = ["--sentinel"] if sentinel else []

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)
        (self.folder / "redis.conf").write_text("\n".join(self._lines) + "\n")
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self.client.close()
        self._folder.cleanup()

    def start(self):
        command = program("redis-server"), self.folder / "redis.conf", *self._flags
        self.popen = subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=self.folder)
        deadline = time.monotonic() + PATIENCE_S
        while True:
            # Redis listens before it is ready, which from a cold disk can be seconds later.
            with suppress(ConnectionError), socket.socket() as connection:
                connection.settimeout(PATIENCE_S)
                connection.connect(("127.0.0.1", self.port))
                connection.sendall(b"PING\r\n")
                if connection.recv(64):
                    return
            assert self.popen.poll() is None, "redis-server refuses its configuration"
            assert time.monotonic() < deadline, "redis-server did not start"
            time.sleep(0.02)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def restart(self):
        self.kill()
        self.start()

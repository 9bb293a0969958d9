"""Test networks: namespaces joined by links that are really delayed. It needs root."""

import ctypes
import os
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.processes import running, until
from tests.support import lacking, program

_CLONE_NEWNET = 0x40000000


def _ip(*arguments):
    subprocess.run([program("ip"), *arguments], check=True)


def _enter(file):
    if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns failed")


class Space:
    """A network namespace. Sockets and processes made ``inside`` it stay there."""

    def __init__(self, name, address=None):
        self.name, self.address = name, address

    def ip(self, command):
        _ip("-n", self.name, *command.split())

    @contextmanager
    def inside(self):
        with Path("/proc/thread-self/ns/net").open() as home:
            with Path("/run/netns", self.name).open() as here:
                _enter(here)
            try:
                yield
            finally:
                _enter(home)

    def traffic(self):
        """Bytes received and sent on its link, with every header."""
        with self.inside():
            text = Path("/proc/thread-self/net/dev").read_text()
        counts = text.split("eth0:")[1].split()
        return int(counts[0]), int(counts[8])


class Lab(ExitStack):
    """Sites are bridges in one namespace of switches; each host has a namespace of its own."""

    def __enter__(self):
        if os.geteuid() != 0:
            lacking("network namespaces need root")
        self._count = 0
        self._switches = self.space()
        return super().__enter__()

    def space(self):
        """A namespace with only loopback."""
        space = Space(f"ncsd-{os.getpid()}-{self._name('')}")
        _ip("netns", "add", space.name)
        self.callback(_ip, "netns", "delete", space.name)
        space.ip("link set lo up")
        return space

    def site(self):
        self._switches.ip(f"link add {(bridge := self._name('site'))} up type bridge")
        return bridge

    def host(self, site, access_ms=0):
        """A host at the site, behind a link with this delay each way."""
        host = self.space()
        host.address = f"10.77.0.{self._count}"
        if access_ms:
            self.join(site, site := self.site(), access_ms)
        port = self._name("port")
        self._switches.ip(f"link add {port} type veth peer name eth0 netns {host.name}")
        self._switches.ip(f"link set {port} master {site} up")
        host.ip(f"address add {host.address}/24 dev eth0")
        host.ip("link set eth0 addrgenmode none")
        host.ip("link set eth0 up")
        return host

    def join(self, one, other, delay_ms):
        """Join two sites through vde's wirefilter, with this delay each way."""
        taps = self._name("tap"), self._name("tap")
        for tap, site in zip(taps, (one, other), strict=True):
            self._switches.ip(f"tuntap add {tap} mode tap")
            self._switches.ip(f"link set {tap} master {site} up")
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()), "switch")
        switch = program("vde_switch"), "--hub", "--tap", taps[0], "--sock", folder
        wire = program("wirefilter"), "-v", f"{folder}:tap://{taps[1]}", "-d", delay_ms
        with self._switches.inside():
            self.enter_context(running(*switch, stdin=subprocess.PIPE))
            until((folder / "ctl").exists)
            self.enter_context(running(*wire, stdin=subprocess.PIPE))

    def _name(self, kind):
        self._count += 1
        return f"{kind}{self._count}"

"""The names under which a daemon answers a request that shows no token.

Any web page can point its own name at 127.0.0.1, and is then free to call what listens there.
It cannot choose the Host header, which still has that name.
"""

import functools
import socket

from ncsd.errors import InputError
from ncsd.service.settings import DaemonSettings
from ncsd.wire.addresses import Address, as_ip, is_loopback
from ncsd.wire.problems import Misdirected


class OwnNames:
    """Beyond loopback a daemon cannot know its names, so it checks only if it is given some."""

    def __init__(self, settings: DaemonSettings) -> None:
        # With neither of these, even a name in --listen has to stand for loopback.
        guarded = settings.token_file or settings.insecure
        loopback = not guarded or is_loopback(Address.parse_listen(settings.listen, 0).host)
        # With TLS, the browser refuses the certificate first.
        private = loopback and not settings.tls_cert
        self._checks = private or bool(settings.allow_host)
        self._names = {_plain(name) for name in (socket.gethostname(), *settings.names())}

    def check(self, header: str | None) -> None:
        if self._checks and header and (name := _name_in(header)) and name not in self._names:
            raise Misdirected(
                f"{name!r} is not a name of this daemon: use its IP address or localhost, or "
                f"start it with --allow-host {name}"
            )


@functools.lru_cache(maxsize=64)
def _name_in(header: str) -> str | None:
    """None for an address or for localhost, which no stranger's name server can stand behind."""
    try:
        name = _plain(Address.parse(header, 0).host)
    except InputError:
        raise Misdirected("the Host header holds neither a name nor an address") from None
    return None if as_ip(name) or name.rpartition(".")[2] == "localhost" else name


def _plain(name: str) -> str:
    return name.lower().removesuffix(".")

"""Who may call which route."""

from enum import Enum

from aiohttp import web

from ncsd.pacing import RateLimit
from ncsd.service.settings import DaemonSettings
from ncsd.wire.problems import Forbidden, TooMany, Unauthorized
from ncsd.wire.tokens import TokenFile


class Access(Enum):
    OPEN = "tells nothing about the fleet"
    READ = "needs the read token or the fleet token"
    WRITE = "needs the fleet token, and is never open to a browser"


class Guard:
    """Holds a daemon's tokens, and checks each request against them."""

    def __init__(self, settings: DaemonSettings) -> None:
        self.fleet_tokens = TokenFile(settings.token_file) if settings.token_file else None
        self._read_tokens = (
            TokenFile(settings.read_token_file) if settings.read_token_file else None
        )
        self._open_reads = settings.open_reads
        self._rate = RateLimit(settings.rate_limit)

    def own_token(self) -> str | None:
        """The token that this daemon sends to others."""
        return self.fleet_tokens.current() if self.fleet_tokens else None

    def check(self, request: web.BaseRequest, access: Access) -> None:
        if not self._rate.allows(request.remote):
            raise TooMany(f"more than {self._rate.limit} requests a second from your address")
        # Browsers send Origin with every write and every WebSocket, and a page cannot remove it.
        # Comparing it with Host would let a page in by DNS rebinding.
        if access is Access.WRITE and "Origin" in request.headers:
            raise Forbidden("a web page may not write to ncsd; call this route from a program")
        if self.fleet_tokens is None or access is Access.OPEN:
            return
        if access is Access.READ and self._open_reads:
            return
        if not (token := _presented(request)):
            raise Unauthorized(
                "this needs a token: give --token-file, or send 'Authorization: Bearer TOKEN'"
            )
        if self.fleet_tokens.accepts(token):
            return
        if not (self._read_tokens and self._read_tokens.accepts(token)):
            raise Unauthorized("the token is wrong: compare it with the daemon's --token-file")
        if access is Access.WRITE:
            raise Forbidden("the read token gives queries only; this needs the fleet token")


def _presented(request: web.BaseRequest) -> str:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    return request.headers.get("X-Consul-Token", "")

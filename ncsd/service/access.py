"""Who may call which route."""

from collections.abc import Callable
from enum import Enum

from aiohttp import web

from ncsd.pacing import RateLimit
from ncsd.service.own_names import OwnNames
from ncsd.service.settings import DaemonSettings
from ncsd.wire.addresses import Address, as_ip
from ncsd.wire.fleet import Contact
from ncsd.wire.problems import Forbidden, TooMany, Unauthorized
from ncsd.wire.proofs import PROOF_SCHEME, proves_body, proves_head
from ncsd.wire.tokens import TokenFile


class Access(Enum):
    OPEN = "tells nothing about the fleet"
    READ = "needs the read token or the fleet token"
    WRITE = "needs the fleet token, and is never open to a browser"


class Guard:
    """Holds a daemon's tokens, and checks each request against them.

    A node sets ``own_contact``, which says for whom a peer's proof must have been made.
    """

    def __init__(self, settings: DaemonSettings) -> None:
        self.fleet_tokens = TokenFile(settings.token_file) if settings.token_file else None
        self.own_contact: Callable[[], Contact] | None = None
        self._read_tokens = (
            TokenFile(settings.read_token_file) if settings.read_token_file else None
        )
        self._open_reads = settings.open_reads
        self._names = OwnNames(settings)
        self._rate = RateLimit(settings.rate_limit)

    def own_token(self) -> str | None:
        """The token that this daemon sends to its servers, and to nobody else."""
        return self.fleet_tokens.current() if self.fleet_tokens else None

    def check(self, request: web.BaseRequest, access: Access, *, peers: bool = False) -> None:
        if not self._rate.allows(request.remote):
            raise TooMany(f"more than {self._rate.limit} requests a second from your address")
        # Browsers send Origin with every write and every WebSocket, and a page cannot remove it.
        # Comparing it with Host would let a page in by DNS rebinding.
        if access is Access.WRITE and "Origin" in request.headers:
            raise Forbidden("a web page may not write to ncsd; call this route from a program")
        if access is Access.OPEN:
            return
        if self.fleet_tokens is None or (access is Access.READ and self._open_reads):
            if not (self.fleet_tokens and self.fleet_tokens.accepts(_presented(request))):
                self._names.check(request.headers.get("Host"))
            return
        if peers and (proof := _proof(request)) is not None:
            self._check_proof(request, proof, self.fleet_tokens)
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

    def check_body(self, request: web.BaseRequest, body: bytes) -> None:
        if (proof := _proof(request)) is not None and not proves_body(proof, body):
            raise Forbidden("the proof was made for another body")

    def _check_proof(self, request: web.BaseRequest, proof: str, tokens: TokenFile) -> None:
        """It refuses with 403, by which a caller tells this from a daemon that knows no proofs."""
        if self.own_contact:
            own, keys = self.own_contact(), tokens.signing_keys()
            addresses = set(own.addresses())
            # A peer may still hold an address that this host has, but no longer advertises.
            if local := request.get_extra_info("sockname"):
                addresses.add(str(Address(str(as_ip(local[0])), local[1])))
            if proves_head(proof, keys, own.name, addresses, request.method, request.raw_path):
                return
        raise Forbidden("the proof was made with another token, or for another host or request")


def _proof(request: web.BaseRequest) -> str | None:
    scheme, _, proof = request.headers.get("Authorization", "").partition(" ")
    return proof if scheme == PROOF_SCHEME else None


def _presented(request: web.BaseRequest) -> str:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    return request.headers.get("X-Consul-Token", "")

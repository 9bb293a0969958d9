"""Who may call which route."""

import time
from collections.abc import Callable
from enum import Enum

from aiohttp import web

from ncsd.pacing import Clock, RateLimit
from ncsd.service.own_names import OwnNames
from ncsd.service.settings import DaemonSettings
from ncsd.wire.addresses import Address, as_ip
from ncsd.wire.fleet import Contact
from ncsd.wire.problems import Forbidden, TooMany, Unauthorized
from ncsd.wire.proofs import ANY_SERVER, NONCE_HEADER, Callee, Nonces, Proof
from ncsd.wire.tokens import TokenFile


class Access(Enum):
    OPEN = "tells nothing about the fleet"
    READ = "needs the read token or the fleet token"
    WRITE = "needs the fleet token, and is never open to a browser"


class Guard:
    """Holds a daemon's tokens, and checks each request against them.

    A node sets ``own_contact``, which says for whom a proof must have been made. It takes
    proofs only on the routes for peers. A server takes them on all, since nodes pass queries on.
    """

    def __init__(self, settings: DaemonSettings, clock: Clock = time.monotonic) -> None:
        self.fleet_tokens = TokenFile(settings.token_file) if settings.token_file else None
        self.own_contact: Callable[[], Contact] | None = None
        self._read_tokens = (
            TokenFile(settings.read_token_file) if settings.read_token_file else None
        )
        self._open_reads = settings.open_reads
        self._names = OwnNames(settings)
        self._rate = RateLimit(settings.rate_limit)
        self._nonces = Nonces(clock)

    def check(self, request: web.BaseRequest, access: Access, *, peers: bool = False) -> None:
        if not self._rate.allows(request.remote):
            raise TooMany(f"more than {self._rate.limit} requests a second from your address")
        # Browsers send Origin with every write and every WebSocket, and a page cannot remove it.
        # Comparing it with Host would let a page in by DNS rebinding.
        if access is Access.WRITE and "Origin" in request.headers:
            raise Forbidden("a web page may not write to ncsd; call this route from a program")
        if access is Access.OPEN:
            return
        proof = Proof.of(request.headers) if peers or not self.own_contact else None
        if proof and self.fleet_tokens:
            self._check_proof(request, proof, self.fleet_tokens)
            return
        if self.fleet_tokens is None or (access is Access.READ and self._open_reads):
            if not (self.fleet_tokens and self.fleet_tokens.accepts(_presented(request))):
                self._names.check(request.headers.get("Host"))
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
        if (proof := Proof.of(request.headers)) and not proof.is_for(body):
            raise Forbidden("the proof was made for another body")

    def reply_headers(self, request: web.BaseRequest) -> dict[str, str]:
        """The nonce for the caller's next proof, unless it has that."""
        if not (self.fleet_tokens and (proof := Proof.of(request.headers))):
            return {}
        nonce = self._nonces.valid()[-1]
        return {} if nonce in proof.nonces else {NONCE_HEADER: nonce}

    def _check_proof(self, request: web.BaseRequest, proof: Proof, tokens: TokenFile) -> None:
        keys, callees = tokens.signing_keys(), self._callees(request)
        if not proof.signs(keys, callees, request.method, request.raw_path):
            raise Forbidden("the proof was made with another token, or for another host or request")
        if not any(nonce in proof.nonces for nonce in self._nonces.valid()):
            raise Unauthorized(f"the proof is too old: sign the {NONCE_HEADER} of this reply")

    def _callees(self, request: web.BaseRequest) -> set[Callee]:
        if not self.own_contact:
            return {ANY_SERVER}
        own = self.own_contact()
        addresses = list(own.addresses())
        # A peer may still hold an address that this host has, but no longer advertises.
        if local := request.get_extra_info("sockname"):
            addresses.append(str(Address(str(as_ip(local[0])), local[1])))
        return {Callee(own.name, address) for address in addresses}


def _presented(request: web.BaseRequest) -> str:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    return request.headers.get("X-Consul-Token", "")

"""What a daemon shows another in place of the fleet token.

A proof is a signature of one request, for one callee, and of a nonce that the callee has lately
given out. So it ends by the callee's own clock, and no two clocks need agree.

A reply has the callee's nonce whenever the proof lacked it. A caller with none that still holds
gets a 401, and asks again. Any of several servers may be behind one URL, so a proof has the latest
nonce of each that the caller has heard from.
"""

import base64
import hashlib
import hmac
import json
import re
import secrets
import time
from collections.abc import Iterable, Mapping
from itertools import product
from typing import NamedTuple, Self
from urllib.parse import parse_qsl, unquote

from cachetools import FIFOCache

from ncsd.pacing import Clock
from ncsd.wire.tokens import TokenFile

NONCE_HEADER = "Ncsd-Nonce"
MAX_SERVERS_AT_ONCE = 32
_SCHEME = "Ncsd-Proof"
# A nonce is given out for one period, and holds for the next too.
_PERIOD_S = 30.0
# It starts with a mark of the daemon that gave it out.
_MARK_CHARACTERS = 8
_NONCE = re.compile(r"[\w-]{24}", re.ASCII)


class Callee(NamedTuple):
    """Any host can advertise any address, so a proof for a node holds only at that one."""

    name: str
    address: str


ANY_SERVER = Callee("", "")


class Proof(NamedTuple):
    """The body's digest is spelt out, so that a stranger is refused before its body is read."""

    digest: str
    signature: str
    nonces: list[str]

    @classmethod
    def of(cls, headers: Mapping[str, str]) -> Self | None:
        scheme, _, text = headers.get("Authorization", "").partition(" ")
        if scheme != _SCHEME:
            return None
        digest, _, rest = text.partition(".")
        signature, _, nonces = rest.partition(".")
        return cls(digest, signature, nonces.split("."))

    def signs(
        self, keys: Iterable[bytes], callees: Iterable[Callee], method: str, target: str
    ) -> bool:
        signed = method, target, self.digest, ".".join(self.nonces)
        return self.signature.isascii() and any(
            hmac.compare_digest(self.signature, _signature(key, callee, *signed))
            for key, callee in product(keys, callees)
        )

    def is_for(self, body: bytes) -> bool:
        return self.digest == _digest(body)


class Nonces:
    """The callee's side. They are random, so nobody can have a proof made for a later time."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._mark = secrets.token_urlsafe(6)
        self._by_period: dict[int, str] = {}

    def valid(self) -> list[str]:
        """The one to give out comes last."""
        period = int(self._clock() // _PERIOD_S)
        if period not in self._by_period:
            self._by_period = {p: n for p, n in self._by_period.items() if p == period - 1}
            self._by_period[period] = self._mark + secrets.token_urlsafe(12)
        return list(self._by_period.values())


class Prover:
    """The caller's side, for one callee, which may be so many ``daemons``."""

    def __init__(self, tokens: TokenFile, callee: Callee, daemons: int = 1) -> None:
        self._tokens, self._callee = tokens, callee
        self._heard: FIFOCache[str, tuple[str, float]] = FIFOCache(daemons)  # nonce and its end
        self.tries = daemons + 1

    @classmethod
    def for_servers(cls, tokens: TokenFile) -> Self:
        return cls(tokens, ANY_SERVER, MAX_SERVERS_AT_ONCE)

    def headers(self, method: str, target: str, body: bytes = b"") -> dict[str, str]:
        now, digest = time.monotonic(), _digest(body)
        nonces = ".".join(nonce for nonce, ends_at in self._heard.values() if now < ends_at)
        key = self._tokens.signing_keys()[0]
        signature = _signature(key, self._callee, method, target, digest, nonces)
        return {"Authorization": f"{_SCHEME} {digest}.{signature}.{nonces}"}

    def is_asked_again(self, status: int, headers: Mapping[str, str]) -> bool:
        """Keep a reply's nonce, and tell whether the request was refused only for lack of it."""
        if not _NONCE.fullmatch(nonce := headers.get(NONCE_HEADER, "")):
            return False
        self._heard[nonce[:_MARK_CHARACTERS]] = nonce, time.monotonic() + 2 * _PERIOD_S
        return status == 401


def _digest(body: bytes) -> str:
    return _short(hashlib.sha256(body).digest()) if body else ""


def _signature(key: bytes, callee: Callee, method: str, target: str, *rest: str) -> str:
    """The target is signed as it is read, since a proxy may escape it in another way."""
    path, _, query = target.partition("?")
    parts = *callee, method, unquote(path), parse_qsl(query, keep_blank_values=True), *rest
    own_key = hashlib.sha256(b"ncsd proof v2 " + key).digest()  # not the key that signs probes
    return _short(hmac.digest(own_key, json.dumps(parts).encode(), "sha256"))


def _short(digest: bytes) -> str:
    return base64.urlsafe_b64encode(digest[:18]).decode()

"""What a daemon shows a peer in place of the fleet token.

Any host can advertise any address, so whatever is sent there must be worth nothing to its receiver.
A proof holds for one request, to one name at one address. It has no time in it, since the clocks
of a fleet need not agree.
"""

import hashlib
import hmac
from collections.abc import Iterable
from itertools import product

PROOF_SCHEME = "Ncsd-Proof"


def prove(key: bytes, name: str, address: str, method: str, target: str, body: bytes) -> str:
    """The body's digest is spelt out, so that a stranger is refused before its body is read."""
    digest = _digest(body)
    return f"{digest}.{_signature(key, name, address, method, target, digest)}"


def proves_head(
    proof: str, keys: Iterable[bytes], name: str, addresses: Iterable[str], method: str, target: str
) -> bool:
    digest, _, signature = proof.partition(".")
    return (proof + target).isascii() and any(
        hmac.compare_digest(signature, _signature(key, name, address, method, target, digest))
        for key, address in product(keys, addresses)
    )


def proves_body(proof: str, body: bytes) -> bool:
    return proof.partition(".")[0] == _digest(body)


def _digest(body: bytes) -> str:
    return hashlib.sha256(body).hexdigest() if body else ""


def _signature(key: bytes, *parts: str) -> str:
    """No part can hold a line break. The key is not the one that signs probes, but made from it."""
    own_key = hashlib.sha256(b"ncsd proof v1 " + key).digest()
    return hmac.new(own_key, "\n".join(parts).encode(), "sha256").hexdigest()[:32]

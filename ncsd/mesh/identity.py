"""Which host, at which place, a row is of; and the one rule that says that a host has moved.

A row holds while both of its identities are current. So when a host takes a new identity, all that
anyone remembers of it is void, and nothing has to be sought out and deleted.
"""

import hashlib
import math

UNKNOWN = 0
# A shift of an RTT counts 1, and an RTT that has held, or shifted the other way, this much less.
_HELD = 4
# Above the first count the host's place is in doubt, and at the second it has moved.
_DOUBTED, _MOVED = 8, 16
# A host that has been off starts so near to that: one RTT that has held clears it.
_RESTARTED = _DOUBTED + _HELD


def key_digest(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()


def hashed(*parts: object, salt: bytes = b"") -> int:
    """The same 64 bits on every daemon."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode() + salt, digest_size=8).digest())


def identity_of(name: str, address: str, incarnation: int, digest: bytes) -> int:
    """With the digest of the host's key, so that no host can take on another's."""
    return hashed(name, address, incarnation, salt=digest)


class Identity:
    """A host's own. It changes with its address, and when nearly all its RTTs shift one way.

    Its ``value`` is ``UNKNOWN`` until the host has found its address.
    """

    def __init__(self, name: str, key: bytes, incarnation: int) -> None:
        self.name, self.incarnation, self.value = name, incarnation, UNKNOWN
        self._address, self._digest = "", key_digest(key)
        self._count, self._rising = 0, False
        # Only RTTs from before the first time count. The second is when answers began to come.
        self._counted_from = self._asked_at = math.inf

    @property
    def doubted(self) -> bool:
        """Whether what was measured earlier is to be held back for now."""
        return self._count > _DOUBTED

    @property
    def holds_since(self) -> float:
        """For the host itself, a doubt stands only once answers have failed to clear it."""
        return self._counted_from if self.doubted and self._asked_at < math.inf else -math.inf

    def restart(self, now: float) -> None:
        """The host was off, and could have been taken anywhere."""
        self._count, self._counted_from = _RESTARTED, now

    def counts(self, known_at: float) -> bool:
        """Whether an RTT that was last measured then is evidence."""
        return known_at <= self._counted_from

    def readdress(self, address: str) -> None:
        if self._address and address != self._address:
            self._clear()
        self._address = address
        self._work_out()

    def weigh(self, shift_ms: float, known_at: float, now: float) -> None:
        """An RTT that was last measured at ``known_at`` has shifted by so much, or has held."""
        if shift_ms and not self._count:
            self._counted_from = now
        if not (self.counts(known_at) and (shift_ms or self._count)):
            return
        if self._asked_at == math.inf or self._count in (0, _RESTARTED):
            self._asked_at, self._rising = min(self._asked_at, now), shift_ms > 0
        alike = shift_ms and (shift_ms > 0) == self._rising
        self._count = self._count + 1 if alike else max(self._count - _HELD, 0)
        if not 0 < self._count < _MOVED:
            self._conclude()

    def hear(self, now: float) -> None:
        """Some probe was answered."""
        if self._count:
            self._asked_at = min(self._asked_at, now)

    def tend(self, now: float, patience_s: float) -> None:
        """A doubt that answers have not cleared in time is a move."""
        if now - self._asked_at > patience_s:
            self._conclude()

    def _conclude(self) -> None:
        self.incarnation += self.doubted
        self._work_out()
        self._clear()

    def _work_out(self) -> None:
        if self._address:
            self.value = identity_of(self.name, self._address, self.incarnation, self._digest)

    def _clear(self) -> None:
        self._count, self._counted_from, self._asked_at = 0, math.inf, math.inf

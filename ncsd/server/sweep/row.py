"""One host's results, as a server holds them: 16 bytes for each pair."""

import math
from array import array
from bisect import bisect_left, insort
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ncsd.positioning.host import results

# How many of the hosts that sweep this one, and find it nearest, are listed with it.
CLOSE = 12

Results = NDArray[np.void]  # of `results.LAYOUT`


@dataclass(slots=True, eq=False)
class PairRow:
    """The times are by the server's clock. ``checksum`` is of the results, ``claimed`` the host's
    own.

    ``_words`` holds the peers' identities in order, then each one's code and time. It is replaced
    and never changed, so a thread may read it.
    """

    confirmed_at: float = -math.inf
    links_at: float = -math.inf
    lasts_s: float = math.inf
    drift: float = 0.0
    checksum: int = 0
    claimed: int | None = None
    _words: "array[int]" = field(default_factory=lambda: array("Q"))
    _close: "array[int]" = field(default_factory=lambda: array("Q"))

    def __len__(self) -> int:
        return len(self._words) // 2

    def find(self, identity: int) -> tuple[int, int] | None:
        """A peer's code, and when it was told in seconds since 1970."""
        words = self._words
        count = len(words) // 2
        at = bisect_left(words, identity, 0, count)
        if at == count or words[at] != identity:
            return None
        seconds, code = divmod(words[count + at], 1 << 32)
        return code, seconds

    def columns(self) -> tuple[NDArray[np.uint64], NDArray[np.uint32], NDArray[np.uint32]]:
        """The identities, in order, and their codes and times."""
        identities, words = np.frombuffer(self._words, np.uint64).reshape(2, -1)
        return identities, words.astype(np.uint32), (words >> np.uint64(32)).astype(np.uint32)

    def results(self) -> Results:
        found = np.empty(len(self), results.LAYOUT)
        found["identity"], found["code"], found["seconds"] = self.columns()
        return found

    def update(self, news: Results, *, whole: bool, most: int) -> None:
        """Of two results for one peer, the later in ``news`` stands."""
        words = news["seconds"].astype(np.uint64) << np.uint64(32) | news["code"]
        both = np.array([news["identity"], words])
        if not whole:
            both = np.hstack([np.frombuffer(self._words, np.uint64).reshape(2, -1), both])
        both = both.take(both[0].argsort(kind="stable"), axis=1)
        kept = both[1].astype(np.uint32) != results.DROPPED
        kept[:-1] &= both[0, 1:] != both[0, :-1]
        both = both.compress(kept, axis=1)[:, :most]
        # The slice is to get an array with no spare room.
        self._words = array("Q", both.tobytes())[:]
        self.checksum = results.checksum_of(both[0], both[1].astype(np.uint32))

    def note_close(self, identity: int, code: int) -> None:
        """A host has swept this one.

        Only the low bits of its identity are kept, beside its code.
        """
        close, key = self._close, code % results.AUDIT << 32 | identity % (1 << 32)
        if len(close) < CLOSE or key < close[-1]:
            close = array("Q", [other for other in close if (other ^ key) % (1 << 32)])
            insort(close, key)
            self._close = close[:CLOSE]

    def close(self) -> list[int]:
        return [key % (1 << 32) for key in self._close]

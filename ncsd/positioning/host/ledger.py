"""A host's remembered pairs, and what of them the server has yet to hear."""

from collections import OrderedDict
from collections.abc import Iterable

from ncsd.limits import MAX_PAIRS
from ncsd.positioning.host import results
from ncsd.positioning.host.pair import Assignment, Pair

# When the ledger is full, the kinds give way in this order.
_WORTH = {"wide": 0, "audit": 1, "asked": 2, "near": 3}
_MOST_SECONDS = 2**32 - 1


class Ledger:
    """``pairs`` are by name, the one that was probed longest ago first."""

    def __init__(self) -> None:
        self.pairs: OrderedDict[str, Pair] = OrderedDict()
        self.checksum = self.changes = 0
        self._names: dict[int, str] = {}
        self._news: dict[int, Pair] = {}
        self._sent: dict[int, Pair] = {}

    def add(self, assignment: Assignment) -> Pair:
        """A host that has a new identity under an old name inherits nothing."""
        pair = self.pairs.get(assignment.name)
        if pair and pair.assignment.identity == assignment.identity:
            pair.assignment = assignment._replace(kind=pair.assignment.kind)
            return pair
        self.drop(assignment.name)
        self.drop(self._names.get(assignment.identity, assignment.name))
        self._names[assignment.identity] = assignment.name
        pair = self.pairs[assignment.name] = Pair(assignment, results.DROPPED)
        self.stand_by(pair, results.PENDING)
        return pair

    def drop(self, name: str) -> None:
        if pair := self.pairs.pop(name, None):
            del self._names[pair.assignment.identity]
            self.stand_by(pair, results.DROPPED)

    def names_of(self, identities: Iterable[int]) -> list[str]:
        return [self._names[identity] for identity in self._names.keys() & identities]

    def trim(self, capacity: int) -> None:
        """Pairs that users asked about may take a quarter of the room from the nearest."""
        if (surplus := len(self.pairs) - min(capacity, MAX_PAIRS)) <= 0:
            return
        asked = [name for name, pair in self.pairs.items() if pair.assignment.kind == "asked"]
        kept = set(asked[::-1][: capacity // 4])

        def worth(name: str) -> tuple[int, float]:
            pair = self.pairs[name]
            rank = len(_WORTH) if name in kept else _WORTH[pair.assignment.kind]
            return rank, -(pair.rtt_ms or pair.assignment.predicted_ms or 0)

        for name in sorted(self.pairs, key=worth)[:surplus]:
            self.drop(name)

    def stand_by(self, pair: Pair, code: int) -> None:
        """Make this the pair's result, and tell the server even if it is the same."""
        identity = pair.assignment.identity
        change = results.term_of(identity, code) - results.term_of(identity, pair.code)
        self.checksum = (self.checksum + change) % results.CHECKSUMS
        pair.code, self._news[identity] = code, pair
        self.changes += 1

    def news(self, now: float, *, whole: bool) -> bytes:
        """What is new since the last report that was ``acknowledged``, or else everything."""
        self._sent, self._news = self._sent | self._news, {}
        return b"".join(
            results.RESULT.pack(
                pair.assignment.identity,
                pair.code,
                min(max(round(now - pair.measured_at), 0), _MOST_SECONDS),
            )
            for pair in (self.pairs if whole else self._sent).values()
        )

    @property
    def measured(self) -> int:
        return sum(pair.code > results.UNREACHABLE for pair in self.pairs.values())

    @property
    def backlog(self) -> int:
        return len(self._sent) + len(self._news)

    def acknowledged(self) -> None:
        self._sent = {}

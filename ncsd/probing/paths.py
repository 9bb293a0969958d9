"""The ways from this host to another, and which of them each probe takes."""

import socket
from dataclasses import dataclass
from typing import NamedTuple, Self

from cachetools import FIFOCache

from ncsd.wire.addresses import Address, as_ip

# Past this many, the host that was probed longest ago is forgotten, which costs a probe or two.
MAX_REMEMBERED = 8192


class Destination(Address):
    """The address to probe a host at, and one of the other IP version to try if that is silent."""

    fallback: Address | None = None

    @classmethod
    def of(cls, first: Address, fallback: Address | None = None) -> Self:
        destination = cls(*first)
        destination.fallback = fallback
        return destination


class Way(NamedTuple):
    to_fallback: bool
    from_spare_port: bool

    @property
    def flow(self) -> int:
        """Its number in a sample."""
        return _WAYS.index(self)

    @staticmethod
    def of(flow: int) -> "Way":
        return _WAYS[flow]


_WAYS = _USUAL, _FALLBACK, *_ = [Way(to, spare) for spare in (False, True) for to in (False, True)]


@dataclass(slots=True)
class _Habit:
    way: Way = _USUAL
    runner_up: Way | None = None
    unanswered: int = 0


class Paths:
    """After two probes with no answer, the next ones take each other way in turn.

    They are counted as they leave, since a node in a hurry sends many before the first times out.
    Another way replaces the usual one when it has answered twice and the usual one has not. So
    chance loss, or the end of an outage, does not move a pair to a path with another RTT.
    """

    def __init__(self) -> None:
        self._habits: FIFOCache[str, _Habit] = FIFOCache(MAX_REMEMBERED)

    def choose(self, name: str, *, has_fallback: bool) -> tuple[Way, bool]:
        """The way for the next probe, and whether it follows two that had no answer."""
        ways = [way for way in _WAYS if has_fallback or not way.to_fallback]
        habit = self._habits.get(name)
        if habit is None or habit.way not in ways:
            habit = _Habit(runner_up=_FALLBACK)  # nothing speaks for the first address yet
        self._habits[name] = habit
        second = habit.runner_up if habit.runner_up and habit.runner_up in ways else habit.way
        turns = [habit.way, second, *(way for way in ways if way not in (habit.way, second))]
        habit.unanswered += 1
        return turns[(habit.unanswered - 1) % len(turns)], habit.unanswered > 2

    def answered(self, name: str, way: Way) -> None:
        if habit := self._habits.get(name):
            if way == habit.runner_up:
                habit.way = way
            habit.runner_up, habit.unanswered = None if way == habit.way else way, 0


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def source_for(address: Address) -> str | None:
    """This host's address on its route there, if it has a route. Finding it sends nothing."""
    try:
        with socket.socket(family_of(address.host), socket.SOCK_DGRAM) as unsent:
            unsent.connect(address)
            source = as_ip(unsent.getsockname()[0])
    except OSError:
        return None
    # A router's advertisement can leave a host with a default route and no address to use on it.
    return None if source is None or source.is_link_local else str(source)

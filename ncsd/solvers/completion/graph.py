"""Who talks to whom."""

from collections.abc import Iterable, Sequence
from typing import Self

from ncsd.errors import InputError

MAX_AGENTS = 1000


class Graph:
    """A connected, undirected graph of named agents. Any other is refused."""

    def __init__(self, agents: Sequence[str], edges: Iterable[tuple[str, str]]) -> None:
        if not 1 <= len(agents) <= MAX_AGENTS:
            raise InputError(f"a graph takes 1 to {MAX_AGENTS:,} agents, not {len(agents):,}")
        self.agents = tuple(agents)
        self._adjacent: dict[str, set[str]] = {agent: set() for agent in agents}
        if len(self._adjacent) < len(agents):
            raise InputError("an agent is named twice")
        for one, other in edges:
            if one == other:
                raise InputError(f"an edge joins {one!r} to itself")
            self._adjacent_to(one).add(other)
            self._adjacent_to(other).add(one)
        #: No two agents are more than twice this many edges apart.
        self.radius = self._depth_from(agents[0])

    @classmethod
    def ring(cls, agents: Sequence[str]) -> Self:
        """A ring with chords: at most six neighbours each, short paths, and no vital agent."""
        count = len(agents)
        strides = {round(count ** (third / 3)) for third in range(3)}
        pairs = ((i, (i + stride) % count) for i in range(count) for stride in strides)
        return cls(agents, ((agents[i], agents[j]) for i, j in pairs if i != j))

    @property
    def edges(self) -> list[tuple[str, str]]:
        """Each edge once."""
        return [(a, b) for a in self.agents for b in self.neighbours(a) if a < b]

    def neighbours(self, agent: str) -> list[str]:
        return sorted(self._adjacent_to(agent))

    def _adjacent_to(self, agent: str) -> set[str]:
        if agent not in self._adjacent:
            raise InputError(f"{agent!r} is not one of the graph's agents")
        return self._adjacent[agent]

    def _depth_from(self, start: str) -> int:
        reached, rim, depth = {start}, {start}, 0
        while rim := {far for near in rim for far in self._adjacent[near]} - reached:
            reached |= rim
            depth += 1
        for agent in self.agents:
            if agent not in reached:
                raise InputError(f"the graph is disconnected: no path joins {start!r} to {agent!r}")
        return depth

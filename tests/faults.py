"""Faults between groups of a virtual fleet's hosts."""

from dataclasses import dataclass, replace

import numpy as np

from ncsd.simulation.virtual import STEPS_PER_S, VirtualFleet
from ncsd.simulation.worlds import World


@dataclass(frozen=True, eq=False)
class LossyWorld(World):
    lossy: np.ndarray | None = None

    def sample(self, i, j, rng):
        lost = self.lossy[i, j] and rng.random() < self.lossy[i, j]
        return None if lost else super().sample(i, j, rng)


def started(world, seconds, *, tags=False, seed=0, **options):
    """A fleet at the daemon's default rates, after so many seconds."""
    world = world if tags else replace(world, tags=[])
    fleet = VirtualFleet(world, seed=seed, hurry=STEPS_PER_S, **options)
    fleet.start(*np.random.default_rng(seed).permutation(len(world.rtt_ms)).tolist())
    fleet.run(seconds)
    return fleet


def between(one, other):
    """The pairs from either group to the other, each given as a mask of the hosts."""
    return np.outer(one, other) | np.outer(other, one)


def spokes(groups, hub):
    """The pairs of different groups, but for those with an end in the hub."""
    return (groups[:, None] != groups) & ~hub & ~hub[:, None]


def cut(world, pairs):
    return replace(world, rtt_ms=np.where(pairs, np.nan, world.rtt_ms))


def slowed(world, pairs, by_ms):
    return replace(world, rtt_ms=world.rtt_ms + by_ms * pairs)


def lossy(world, pairs, share):
    return LossyWorld(**vars(world), lossy=share * pairs)


def flagged(fleet):
    """The pairs that are answered as suspect or unreachable."""
    answers = fleet.answers(range(len(fleet.probed)))
    return answers.suspect | np.isinf(answers.rtt_ms)


def events(fleet, since_s=0):
    """All but the hosts' comings and goings."""
    found = fleet.server.journal.page(None, 1000).events
    return [each for each in found if each.time >= since_s and not each.kind.startswith("host")]

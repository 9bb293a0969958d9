"""One node that emulates its own part of a synthetic world, as in a demo with containers."""

import zlib
from contextlib import AbstractAsyncContextManager

import numpy as np

from ncsd.node import NodeSettings
from ncsd.node.daemon import Emulation, NodeDaemon, run_emulated_node
from ncsd.simulation.worlds import synthetic_world

PLACES = 509


def run_node_in_world(settings: NodeSettings, seed: int) -> AbstractAsyncContextManager[NodeDaemon]:
    """A host's name picks its place, so nodes with one seed agree with no word between them."""
    world, rng, here = (
        synthetic_world(PLACES, seed=seed),
        np.random.default_rng(),
        place_of(settings.name),
    )
    emulation = Emulation(
        delay=lambda sender, _: world.sample(place_of(sender), here, rng),
        tags=(*world.tags[here], "world=synthetic"),
    )
    return run_emulated_node(settings, emulation)


def place_of(name: str) -> int:
    return zlib.crc32(name.encode()) % PLACES

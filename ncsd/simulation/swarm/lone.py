"""One node that emulates its own part of a synthetic world, as in a demo with containers."""

import zlib
from contextlib import AbstractAsyncContextManager

import numpy as np

from ncsd.node import NodeSettings
from ncsd.node.daemon import Emulation, NodeDaemon, run_emulated_node
from ncsd.probing.plain import probe_once
from ncsd.simulation.worlds import synthetic_world
from ncsd.wire.addresses import Address
from ncsd.wire.duties import Duty

PLACES = 509


def run_node_in_world(settings: NodeSettings, seed: int) -> AbstractAsyncContextManager[NodeDaemon]:
    """A host's name picks its place, so nodes with one seed agree with no word between them."""
    world, rng, here = (
        synthetic_world(PLACES, seed=seed),
        np.random.default_rng(),
        place_of(settings.name),
    )

    async def to_target(duty: Duty) -> float | None:
        real_ms = await probe_once(duty.probe, Address(duty.ip, duty.port))
        return real_ms and world.sample(here, place_of(duty.name), rng)

    emulation = Emulation(
        to_targets=to_target,
        delay=lambda sender, _: world.sample(place_of(sender), here, rng),
        tags=(*world.tags[here], "world=synthetic"),
    )
    return run_emulated_node(settings, emulation)


def place_of(name: str) -> int:
    return zlib.crc32(name.encode()) % PLACES

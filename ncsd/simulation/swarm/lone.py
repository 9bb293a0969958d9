"""One node that emulates its own part of a synthetic world, as in a demo with containers."""

import zlib
from contextlib import AbstractAsyncContextManager
from dataclasses import replace

import numpy as np

from ncsd.mesh.sample import Status
from ncsd.node import NodeSettings
from ncsd.node.daemon import Emulation, NodeDaemon, run_emulated_node
from ncsd.probing.plain import Result, probe_once
from ncsd.simulation.worlds import World, synthetic_world
from ncsd.wire.addresses import Address
from ncsd.wire.duties import Duty

PLACES = 509


def run_node_in_world(settings: NodeSettings, seed: int) -> AbstractAsyncContextManager[NodeDaemon]:
    """A host's name picks its place, so nodes with one seed agree with no word between them."""
    world, tags = _seen_from(place_of(settings.name), seed)
    rng = np.random.default_rng()

    async def to_target(duty: Duty) -> Result:
        real = await probe_once(duty.probe, Address(duty.ip, duty.port))
        return (
            real
            if isinstance(real, Status)
            else world.sample(0, place_of(duty.name), rng) or Status.LOST
        )

    emulation = Emulation(
        to_targets=to_target,
        delay=lambda sender, _: world.sample(0, place_of(sender), rng),
        tags=(*tags, "world=synthetic"),
    )
    return run_emulated_node(settings, emulation)


def _seen_from(place: int, seed: int) -> tuple[World, tuple[str, ...]]:
    """A world of one row, since the whole would add 2 MB to the node, and the place's tags."""
    whole = synthetic_world(PLACES, seed=seed)
    return replace(whole, rtt_ms=whole.rtt_ms[[place]], tags=[]), whole.tags[place]


def place_of(name: str) -> int:
    return zlib.crc32(name.encode()) % PLACES

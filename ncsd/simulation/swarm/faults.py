"""What can be made to go wrong in a swarm."""

import asyncio
import re
from dataclasses import dataclass

import numpy as np

from ncsd.errors import InputError
from ncsd.service.settings import check_range
from ncsd.simulation.swarm.fleet import Fleet

_DOWN_S = 10.0


@dataclass(frozen=True, kw_only=True)
class Faults:
    """Shares: of probes lost, of hosts that crash each minute, and of hosts that lie."""

    loss: float = 0.0
    churn: float = 0.0
    liars: float = 0.0
    partition_s: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_range("--loss", self.loss, 0, 1)
        check_range("--churn", self.churn, 0, 10)
        check_range("--liars", self.liars, 0, 1)


def parse_partition(text: str) -> tuple[float, float]:
    times = re.fullmatch(r"([0-9]+\.?[0-9]*)-([0-9]+\.?[0-9]*)", text)
    if not times or float(times[1]) >= float(times[2]):
        raise InputError(f"--partition is a start and a later end in seconds, like 30-60: {text!r}")
    return float(times[1]), float(times[2])


async def churn(fleet: Fleet, share_per_minute: float, rng: np.random.Generator) -> None:
    while share_per_minute:
        await asyncio.sleep(rng.exponential(60 / share_per_minute / len(fleet.emulator.names)))
        if fleet.urls:
            fleet.crash(int(rng.choice(list(fleet.urls))), _DOWN_S)


async def partition(
    fleet: Fleet, times_s: tuple[float, float] | None, rng: np.random.Generator
) -> None:
    """Cut all probes between two random halves of the fleet, and later mend the cut."""
    if times_s:
        start_s, end_s = times_s
        await asyncio.sleep(start_s)
        fleet.emulator.side = rng.permutation(len(fleet.emulator.names)) % 2 == 0
        await asyncio.sleep(end_s - start_s)
        fleet.emulator.side = None

"""Networks to simulate: a measured matrix, or a synthetic one."""

import math
from dataclasses import dataclass, field

import numpy as np

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats, Ints

MAX_HOSTS = 10_000
EARTH_RADIUS_KM = 6371
# Light in fibre covers 100 km and back in a millisecond, and cables are not straight.
MS_PER_KM = 1.4 / 100

# Latitude, longitude and radius in degrees, and the share of the sites.
_REGIONS = {
    "north-america": (39, -97, 11, 0.30),
    "europe": (49, 10, 7, 0.32),
    "asia": (27, 115, 11, 0.22),
    "south-america": (-21, -54, 8, 0.07),
    "oceania": (-32, 147, 5, 0.05),
    "africa": (-12, 25, 10, 0.04),
}


@dataclass(frozen=True, eq=False)
class World:
    """RTTs as [from, to], each host's tags, and what befalls a single probe.

    ``jitter`` is the mean queueing delay as a share of the RTT, and ``loss`` the share of probes
    that get no reply. A pair whose RTT is NaN never gets one.
    """

    rtt_ms: Floats
    tags: list[tuple[str, ...]] = field(default_factory=list)
    jitter: float = 0.0
    loss: float = 0.0

    def __post_init__(self) -> None:
        if not self.tags:
            self.tags.extend([()] * len(self.rtt_ms))

    def sample(self, i: int, j: int, rng: np.random.Generator) -> float | None:
        """The RTT of one probe from host ``i`` to host ``j``, or None if it is lost."""
        rtt = float(self.rtt_ms[i, j])
        if math.isnan(rtt) or (self.loss and rng.random() < self.loss):
            return None
        return rtt * (1 + rng.exponential(self.jitter)) if self.jitter else rtt


def synthetic_world(hosts: int, *, seed: int) -> World:
    """A made-up Internet: regions, sites, access links, detours, jitter and loss."""
    rng = _generator(hosts, seed)
    sites = max(1, round(1.5 * hosts**0.65))
    latitude, longitude, radius, share = np.array(list(_REGIONS.values())).T
    region = rng.choice(len(share), sites, p=share)
    backbone = MS_PER_KM * _great_circle_km(
        rng.normal(latitude[region], 0.6 * radius[region]),
        rng.normal(longitude[region], radius[region]),
    )
    # Detours: some pairs of regions and of carriers peer badly, and each route has its own luck.
    carrier = rng.integers(6, size=sites)
    backbone *= 1 + _symmetric(rng.exponential(0.12, (len(share),) * 2), region)
    backbone *= 1 + _symmetric(rng.exponential(0.08, (6, 6)), carrier)
    backbone *= 1 + _symmetric(rng.exponential(0.04, (sites, sites)), np.arange(sites))
    uplink = rng.lognormal(0, 0.7, sites)
    backbone += uplink[:, None] + uplink
    np.fill_diagonal(backbone, 0)
    site = rng.integers(sites, size=hosts)
    access = np.where(rng.random(hosts) < 0.2, 6.0, 0.25) * rng.lognormal(0, 0.5, hosts)
    rtt = backbone[np.ix_(site, site)]
    rtt += access[:, None]
    rtt += access
    np.fill_diagonal(rtt, 0)
    names = [list(_REGIONS)[index] for index in region]
    labels = [
        (f"region={name}", f"site={name}-{names[:index].count(name) + 1}")
        for index, name in enumerate(names)
    ]
    return World(rtt, [labels[index] for index in site], jitter=0.02, loss=0.005)


def data_centre_world(hosts: int, *, seed: int, centres: int = 5) -> World:
    """A few LANs of unequal size, tens to hundreds of milliseconds apart, with 2% noise a pair."""
    rng = _generator(hosts, seed)
    share = 0.55 ** np.arange(centres)
    centre = rng.choice(centres, hosts, p=share / share.sum())
    spots = rng.uniform(0, 160, (centres, 2))
    wan = 10 + np.linalg.norm(spots[:, None] - spots, axis=2)
    wan *= 1 + _symmetric(rng.uniform(0, 0.3, wan.shape), np.arange(centres))
    np.fill_diagonal(wan, 0)
    access = rng.uniform(0.05, 0.3, hosts)
    rtt = wan[np.ix_(centre, centre)] + access[:, None] + access
    rtt *= np.exp(_symmetric(rng.normal(0, 0.02, rtt.shape), np.arange(hosts)))
    np.fill_diagonal(rtt, 0)
    return World(rtt, [(f"site=dc-{index + 1}",) for index in centre], jitter=0.02)


def _generator(hosts: int, seed: int) -> np.random.Generator:
    if not 1 <= hosts <= MAX_HOSTS:
        raise InputError(f"a synthetic world has 1 to {MAX_HOSTS:,} hosts, not {hosts:,}")
    if seed < 0:
        raise InputError("the seed must not be negative")
    return np.random.default_rng(seed)


def _symmetric(table: Floats, group: Ints) -> Floats:
    """The entry of the table's upper triangle for each pair's two groups."""
    return (np.triu(table) + np.triu(table, 1).T)[np.ix_(group, group)]


def _great_circle_km(latitude: Floats, longitude: Floats) -> Floats:
    phi, lam = np.radians(latitude), np.radians(longitude)
    unit = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=1)
    distance: Floats = EARTH_RADIUS_KM * np.arccos(np.clip(unit @ unit.T, -1, 1))
    return distance

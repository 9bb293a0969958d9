"""One host's solve, as a pure job."""

from dataclasses import dataclass

import numpy as np

from ncsd.positioning import geometry, rnc
from ncsd.positioning.beacon import LAYOUT
from ncsd.positioning.correction import fit_correction
from ncsd.positioning.position import MAX_ANCHORS, MAX_RTT_MS, MIN_RTT_MS, Position


@dataclass(frozen=True)
class Fit:
    """What a job found."""

    position: Position | None
    previous: Position | None
    change: float


@dataclass(frozen=True)
class Job:
    """A snapshot of a host's evidence. ``run`` is pure and may be called on any thread."""

    epoch: int
    previous: Position | None
    beacons: bytes
    rtt_ms: list[float]
    heavy: bool
    seed: int

    def run(self) -> Fit:
        peers, old = np.frombuffer(self.beacons, LAYOUT), self.previous
        with np.errstate(invalid="ignore"):
            places, u, v, told = (peers[name].astype(float) for name in LAYOUT.names[2:])  # type: ignore[index]
        told[~((told >= MIN_RTT_MS) & (told <= MAX_RTT_MS))] = np.nan
        own = np.array(self.rtt_ms)
        rtt = np.where(np.isnan(own), told, own)
        good = (peers["epoch"] == self.epoch) & ~np.isnan(rtt) & (places[:, -1] > 0)
        good &= (np.abs(np.hstack([places, u, v])) <= MAX_RTT_MS).all(axis=1)
        if not good.any():
            return Fit(None, old, 0)
        places, u, v, rtt = (part[good][:MAX_ANCHORS] for part in (places, u, v, rtt))
        if old and old.epoch == self.epoch:
            place, steps = np.append(old.point_ms, old.height_ms), 2
            outgoing, incoming = old.outgoing, old.incoming
        else:
            place, steps = geometry.start(places, rtt, np.random.default_rng(self.seed)), 20
        if self.heavy:
            outgoing, incoming = rnc.join(u[:32], v[:32], rtt[:32], rtt[:32])
        before = np.linalg.norm(places[:, :-1] - place[:-1], axis=1) + places[:, -1] + place[-1]
        for _ in range(steps):
            place = geometry.step(place[None], places[None], rtt[None], np.ones((1, len(rtt))))[0]
        after = np.linalg.norm(places[:, :-1] - place[:-1], axis=1) + places[:, -1] + place[-1]
        scale = float(np.median(rtt))
        weights, left_out = fit_correction(places[:, :-1] / scale, np.log(rtt / after))
        refined = float(np.abs(left_out).mean()) + 0.01
        factored = float(np.abs(np.log(np.maximum(v @ outgoing, MIN_RTT_MS) / rtt)).mean()) + 0.01
        position = Position(
            self.epoch, outgoing, incoming, place[:-1], float(place[-1]), scale, refined, factored,
            places[:, :-1], weights,
        )  # fmt: skip
        return Fit(position, old, float(np.abs(np.log(after / before)).mean()))

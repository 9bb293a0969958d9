"""A host that lies."""

import zlib

from ncsd.positioning.positioner import Positioner

_MOST_FACTOR = 5.0


class Liar(Positioner):
    """Claims each RTT is up to five times longer or shorter, and a position to match."""

    def probed(self, name: str, rtt_ms: float | None, beacon: bytes | None) -> None:
        steady_chance = zlib.crc32(f"{id(self)} {name}".encode()) / 2**31 - 1
        super().probed(name, rtt_ms and rtt_ms * _MOST_FACTOR**steady_chance, beacon)

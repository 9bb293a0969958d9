"""The blob in which a server keeps one host's rows: a head, and 16 bytes for each.

A row is the other end's identity, a code, and when it was measured, in seconds since 1970. In the
code's low 24 bits, 0 and 1 are no result, 2 is unreachable, and the rest are RTTs from 1e-6 to 1e6
ms on a logarithmic scale. Bit 24 marks a pair that was drawn at random, and bit 25 a reference or a
target.

In format 1, bit 25 marks a passing spike, which is no result. Its head also has, before the drift,
a time at which all rows were confirmed.
"""

import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FORMAT = 2
ROW = np.dtype([("identity", "<u8"), ("code", "<u4"), ("seconds", "<u4")])
# The format, the host's identity, and the log half-width of its rows' intervals.
_HEAD = struct.Struct("<BQf")
_HEAD_1 = struct.Struct("<BQdf")
_SPIKE_1, _NO_RESULT = 1 << 25, 1


class Blob(NamedTuple):
    identity: int
    drift: float
    rows: NDArray[np.void]

    def to_bytes(self) -> bytes:
        return _HEAD.pack(FORMAT, self.identity, self.drift) + self.rows.tobytes()

    @classmethod
    def read(cls, data: bytes) -> "Blob | None":
        """None if it is damaged, or of a later format."""
        head = {b"\1": _HEAD_1, b"\2": _HEAD}.get(data[:1])
        if head is None or len(data) < head.size or (len(data) - head.size) % ROW.itemsize:
            return None
        rows = np.frombuffer(data, ROW, offset=head.size).copy()
        _, identity, *confirmed_at, drift = head.unpack_from(data)
        if head is _HEAD_1:
            rows["code"][rows["code"] >= _SPIKE_1] = _NO_RESULT
            if 0 <= confirmed_at[0] < 2**32:
                rows["seconds"] = rows["seconds"].clip(min=int(confirmed_at[0]))
        return cls(identity, drift, rows)

"""The blob in which a server keeps one host's swept pairs: a head, and 16 bytes for each pair.

A pair is the other end's identity, a code, and when it was measured, in seconds since 1970. In the
code's low 24 bits, 0 and 1 are no result, 2 is unreachable, and the rest are RTTs from 1e-6 to 1e6
ms on a logarithmic scale. Bit 24 marks a pair that was drawn at random, and bit 25 a passing spike.
"""

import struct

import numpy as np

FORMAT = 1
# The format, the host's identity, when its results were confirmed (since 1970), and their drift.
HEAD = struct.Struct("<BQdf")
PAIR = np.dtype([("identity", "<u8"), ("code", "<u4"), ("seconds", "<u4")])


def is_readable(blob: bytes) -> bool:
    size = len(blob) - HEAD.size
    return size >= 0 and size % PAIR.itemsize == 0 and blob[0] == FORMAT

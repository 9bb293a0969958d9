"""Everything a host publishes for prediction, and its bytes."""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ncsd.errors import InputError
from ncsd.limits import MAX_RTT_MS
from ncsd.positioning.model import knots
from ncsd.positioning.model.geometry import in_bounds
from ncsd.positioning.model.knots import BEARING_SIZE, MAX_KNOTS, MAX_MEASURED
from ncsd.positioning.model.sizes import COORD_SIZE, HEIGHT, MAX_EPOCH, MAX_ERROR, POINT, RANK
from ncsd.solvers.arrays import Floats

VERSION = 1
# The version, the numbers of knots and of measured ones among them, and the epoch.
_HEAD = struct.Struct("<BBBQ")
_ROWS = BEARING_SIZE + 2
# Knots travel as 16-bit multiples of this, so that no bytes can mean NaN or a huge number.
_STEP = 2.0**-11
# After ``share_tables``, the tables in use, by their bytes.
_shared: WeakValueDictionary[bytes, knots.Table] | None = None


class Errors(NamedTuple):
    """Each model's mean log error on left-out measurements, and its typical log half-width."""

    refined_mean: float
    refined_width: float
    rnc_mean: float
    rnc_width: float


OUTGOING = slice(COORD_SIZE, COORD_SIZE + RANK)
INCOMING = slice(OUTGOING.stop, OUTGOING.stop + RANK)
ERRORS = slice(INCOMING.stop, INCOMING.stop + len(Errors._fields))
_KNOTS_AT = _HEAD.size + 4 * ERRORS.stop
# Rounded as the numbers are, so that a number at a bound is still inside it once read back.
_LOWEST, _HIGHEST = (
    np.r_[in_bounds(np.full(COORD_SIZE, end)), [vector] * 2 * RANK, [error] * 4].astype("<f4")
    for end, vector, error in [(-np.inf, 0, 0), (np.inf, MAX_RTT_MS, MAX_ERROR)]
)


@dataclass(frozen=True, slots=True, eq=False)
class Position:
    """One host's coordinates in both models. Make one with ``from_bytes``.

    Positions are comparable only if they have the same ``epoch``. ``a.outgoing @ b.incoming`` is
    RNC's RTT in milliseconds, and ``|a.point_ms - b.point_ms| + a.height_ms + b.height_ms`` the
    uncorrected geometric one.
    """

    epoch: int
    _numbers: Floats = field(repr=False)
    _table: knots.Table = field(repr=False)
    _knots: int = field(repr=False)
    _residuals: bytes = field(repr=False)

    @property
    def outgoing(self) -> Floats:
        return self._numbers[OUTGOING]

    @property
    def incoming(self) -> Floats:
        return self._numbers[INCOMING]

    @property
    def point_ms(self) -> Floats:
        return self._numbers[POINT]

    @property
    def height_ms(self) -> float:
        return float(self._numbers[HEIGHT])

    def to_bytes(self) -> bytes:
        """At most 1,787 bytes, of which the first is the format's version."""
        rows = np.delete(self._table[:, : self._knots], knots.SQUARE, axis=0)
        return _encode(self.epoch, self._numbers, rows, self._residuals)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Position":
        """Read what ``to_bytes`` wrote. Anything else raises ``InputError``."""
        if len(data) < _HEAD.size:
            raise InputError("a position is cut short")
        version, count, measured, epoch = _HEAD.unpack_from(data)
        if version != VERSION:
            raise InputError(f"a position has format {version}; this ncsd reads format {VERSION}")
        end = _KNOTS_AT + 2 * _ROWS * count
        if count > MAX_KNOTS or measured > min(count, MAX_MEASURED):
            raise InputError("a position has too many knots")
        if len(data) != end + 2 * measured:
            raise InputError("a position has the wrong length")
        narrow = np.frombuffer(data, "<f4", ERRORS.stop, _HEAD.size)
        if not (1 <= epoch <= MAX_EPOCH and ((narrow >= _LOWEST) & (narrow <= _HIGHEST)).all()):
            raise InputError("a position holds a number that is out of bounds")
        numbers = narrow.astype(float)
        numbers.flags.writeable = False
        return cls(epoch, numbers, _table_from(data[_KNOTS_AT:end]), count, bytes(data[end:]))

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Position) and self.to_bytes() == other.to_bytes()
        )

    def __hash__(self) -> int:
        return hash(self._numbers.tobytes())


def assemble(
    epoch: int, coord: Floats, vectors: Floats, errors: Errors, rows: Floats, residuals: Floats
) -> Position:
    """A position exactly as others will read it, with every number brought into bounds.

    ``vectors`` is the outgoing and the incoming one. ``rows`` are as for ``knots.table_of``,
    and ``residuals`` belong to the first knots, which were measured by or to this host.
    """
    numbers = np.concatenate([coord, vectors.ravel(), errors])
    numbers[np.isnan(numbers)] = 0
    return Position.from_bytes(
        _encode(epoch, numbers.clip(_LOWEST, _HIGHEST), rows, _in_steps(residuals))
    )


def with_vectors(position: Position, vectors: Floats) -> Position:
    """The position with other outgoing and incoming vectors."""
    data, size = position.to_bytes(), 4 * vectors.size
    start = _HEAD.size + 4 * COORD_SIZE
    return Position.from_bytes(
        data[:start] + vectors.astype("<f4").tobytes() + data[start + size :]
    )


def coord_of(position: Position) -> Floats:
    return position._numbers[:COORD_SIZE]


def vectors_of(position: Position) -> Floats:
    """The outgoing vector above the incoming one."""
    return position._numbers[OUTGOING.start : INCOMING.stop].reshape(2, RANK)


def correction_of(position: Position, coords: Floats) -> Floats:
    """The log factor by which the host corrects its RTT to each coord."""
    seen = knots.bearings(coord_of(position), coords)
    corrections: Floats = knots.read(position._table[None].astype(float), seen[None])[0][0]
    return corrections


def measurements_of(position: Position) -> tuple[Floats, Floats]:
    """The coords of the peers that the host has measurements of, and its residuals to them."""
    residuals = np.frombuffer(position._residuals, "<i2") * _STEP
    seen = position._table[:BEARING_SIZE, : len(residuals)].T.astype(float)
    return knots.coords_at(coord_of(position), seen), residuals


def share_tables() -> None:
    """For a process of many nodes, which would each hold a copy of the same hosts' knots.

    A daemon holds each position once, so there the index would only cost memory.
    """
    global _shared
    _shared = WeakValueDictionary()


def _table_from(data: bytes) -> knots.Table:
    table = knots.table_of(np.frombuffer(data, "<i2").reshape(_ROWS, -1) * _STEP)
    return table if _shared is None else _shared.setdefault(bytes(data), table)


def _encode(epoch: int, numbers: Floats, rows: Floats | knots.Table, residuals: bytes) -> bytes:
    head = _HEAD.pack(VERSION, rows.shape[1], len(residuals) // 2, epoch)
    return head + numbers.astype("<f4").tobytes() + _in_steps(rows) + residuals


def _in_steps(values: Floats | knots.Table) -> bytes:
    return np.rint(values / _STEP).clip(-32768, 32767).astype("<i2").tobytes()

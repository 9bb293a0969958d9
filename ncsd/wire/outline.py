"""Finding the fields of an encoded message and counting its values, without decoding them."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import msgpack

from ncsd.wire.problems import TooLarge

# What the largest push needs, in its sparse form; and its largest vector.
MAX_VALUES = 2_100_000
MAX_PIECE_VALUES = 250_000
MAX_FIELDS = 256
PIECE_BYTES = 1 << 15
_MAX_STRING_BYTES = 4 << 20

_SPACE = rb"[ \t\r\n]*+"
_JSON_START, _JSON_END = re.compile(_SPACE + rb"\{"), re.compile(_SPACE + rb"\Z")
_JSON_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"', re.DOTALL)
_JSON_MARKS = b'"[]{}'
_ARRAYS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])
_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_RUN = 32
# Of floats, nulls and unsigned integers, which are too many to step over one by one.
_MSGPACK_RUN = re.compile(
    rb"(?:\xcb.{8}|[\x00-\x7f\xc0]|\xcc.|\xcd..|[\xca\xce].{4}){%d}+" % _RUN, re.DOTALL
)

#: A map of one field, encoded. If that is a long list it is left empty there, and its items follow
#: in pieces: each is the start of an encoded list, some of the items, and the list's end.
Member: TypeAlias = tuple[bytes, list[tuple[bytes, memoryview, bytes]]]


@dataclass
class Census:
    """Refuses a message, if it is ``limited``, as soon as it is known to hold too much."""

    limited: bool
    fields: int = 0
    values: int = 0
    in_piece: int = 0

    def add(self, values: int) -> None:
        self.values += values
        self.in_piece += values
        if self.limited and (self.values > MAX_VALUES or self.in_piece > MAX_PIECE_VALUES):
            raise TooLarge(
                f"a request may hold {MAX_VALUES:,} values, and {MAX_PIECE_VALUES:,} in one item "
                "of a list; send it in parts"
            )

    def start_field(self) -> None:
        self.fields, self.in_piece = self.fields + 1, 0
        if self.fields > MAX_FIELDS:
            raise TooLarge(f"a message may have {MAX_FIELDS} fields")


def json_members(data: bytes, census: Census) -> Iterator[Member]:
    """Only the nesting is checked here; decoding the parts checks the rest. Raises ValueError."""
    if not (opening := _JSON_START.match(data)):
        raise ValueError("it must be an object")
    start = opening.end()
    cuts: list[int] = []  # just after a list's bracket, some of its commas, and its other bracket
    depth = 0

    def member(stop: int) -> Member:
        census.start_field()
        if len(cuts) < 3:
            return b"{%b}" % data[start:stop], []
        pieces = [(b"[", memoryview(data)[a : b - 1], b"]") for a, b in pairwise(cuts)]
        return b"{%b%b}" % (data[start : cuts[0]], data[cuts[-1] - 1 : stop]), pieces

    for at, end in _json_tokens(data, start):
        if (first := data[at]) in b'"[{':
            census.add(1)
            if depth == 0 and first == ord("["):
                cuts = [end]
            depth += first != ord('"')
        elif first in b"]}":
            depth -= 1
            if depth < 0:
                if first != ord("}") or not _JSON_END.match(data, end):
                    break
                yield member(at)
                return
            if depth == 0 and cuts:
                cuts.append(end)
        elif commas := data.count(b",", at, end):
            census.add(commas)
            if depth == 0:
                yield member(comma := data.index(b",", at, end))
                start, cuts = comma + 1, []
            elif depth == 1 and cuts and end - cuts[-1] >= PIECE_BYTES:
                cuts.append(data.rindex(b",", at, end) + 1)
                census.in_piece = 0
    raise ValueError("its brackets or quotes do not match")


def _json_tokens(data: bytes, at: int) -> Iterator[tuple[int, int]]:
    """Where each bracket, string and stretch between them is. ``find`` is faster than ``re``."""
    while at < len(data):
        if data[at] == ord('"'):
            if not (string := _JSON_STRING.match(data, at, at + _MAX_STRING_BYTES)):
                return
            end = string.end()
        elif data[at] in _JSON_MARKS:
            end = at + 1
        else:
            end = min(at + PIECE_BYTES, len(data))
            for mark in _JSON_MARKS:
                if (found := data.find(mark, at, end)) >= 0:
                    end = found
        yield at, end
        at = end


def msgpack_members(data: bytes, census: Census) -> Iterator[Member]:
    """Raises ValueError, IndexError or msgpack's own errors."""
    reader = msgpack.Unpacker(io.BytesIO(data), read_size=PIECE_BYTES)
    header = msgpack.Packer().pack_array_header
    for _ in range(reader.read_map_header()):
        census.start_field()
        start, pieces = reader.tell(), []
        _step_over(data, reader, census)
        if data[key_end := reader.tell()] in _ARRAYS:
            count, cut, taken = reader.read_array_header(), reader.tell(), 0
            for seen in range(1, count + 1):
                _step_over(data, reader, census)
                if (at := reader.tell()) - cut >= PIECE_BYTES or seen == count:
                    pieces.append((header(seen - taken), memoryview(data)[cut:at], b""))
                    cut, taken, census.in_piece = at, seen, 0
        else:
            _step_over(data, reader, census)
        if len(pieces) < 2:
            yield b"\x81" + data[start : reader.tell()], []
        else:
            yield b"\x81" + data[start:key_end] + header(0), pieces
    if reader.tell() != len(data):
        raise ValueError("more follows it")


def _step_over(data: bytes, reader: msgpack.Unpacker, census: Census) -> None:
    """Over one value. Headers say how much they hold, so too much is known before it is read."""
    if not census.limited:
        reader.skip()
        return
    census.add(left := 1)
    while left:
        at, inside, passed = reader.tell(), 0, 1
        if left >= _RUN and (run := _MSGPACK_RUN.match(data, at)):
            reader.read_bytes(run.end() - at)
            passed = _RUN
        elif data[at] in _ARRAYS:
            census.add(inside := reader.read_array_header())
        elif data[at] in _MAPS:
            census.add(inside := 2 * reader.read_map_header())
        else:
            reader.skip()
        left += inside - passed

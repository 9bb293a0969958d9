"""Messages in pieces, against the same messages whole."""

import json
import tracemalloc
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ncsd import InputError
from ncsd.wire import large, outline
from ncsd.wire.answers import Matrix
from ncsd.wire.codec import JSON, MSGPACK, decode, encode
from ncsd.wire.completions import CompletionRequest
from ncsd.wire.fleet import HostRecord, Records
from ncsd.wire.large import decode_in_pieces, encode_in_pieces
from ncsd.wire.problems import TooLarge
from ncsd.wire.streams import Push, StreamUpdates

both = pytest.mark.parametrize("media", [JSON, MSGPACK])
ROW = [0.5, None, 3, 300, 70_000, -1] * 2 + [0.25] * 40
NAMES = ['a"],', "b\\", "{é}", "[", ","]
MESSAGES = [
    Matrix(hosts=NAMES, rtt_ms=[ROW] * 17, source=[["measured", "predicted"]] * 20),
    Push(vectors=[ROW, {"indices": [*range(40)], "values": ROW}, b"\x90\xff" * 8, []]),
    Push(vector=ROW),
    StreamUpdates(updates=[{"filled": f, "residual": None, "changed": True} for f in (ROW, b"1")]),
    CompletionRequest(name="j", hosts=NAMES, edges=[NAMES[:2]] * 9, rank=1, columns=[ROW] * 2),
    Records(
        records=[HostRecord(name=name, address="h:1", position=b"\xff") for name in NAMES],
        unchanged={"a": 1},
    ),
]


@pytest.fixture
def tiny_pieces(monkeypatch):
    monkeypatch.setattr(outline, "PIECE_BYTES", 8)
    monkeypatch.setattr(large, "_PIECE_VALUES", 4)


@contextmanager
def peak_memory_under(most_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()


@both
@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: type(message).__name__)
def test_pieces_add_up_to_the_whole(tiny_pieces, message, media):
    whole = encode(message, media)
    assert b"".join(encode_in_pieces(message, media)) == whole
    spaced = json.dumps(json.loads(whole), indent=1).encode() if media == JSON else whole
    for limited in False, True:
        assert decode_in_pieces(whole, type(message), media, limited) == message
        assert decode_in_pieces(spaced, type(message), media, limited) == message


@both
@settings(max_examples=600, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(MESSAGES[1:3] + MESSAGES[4:5]), st.data())
def test_a_damaged_request_fares_as_it_would_whole(tiny_pieces, media, message, data):
    def outcome(read, *more):
        try:
            return repr(read(bytes(damaged), type(message), media, *more))
        except (InputError, TooLarge):
            return "refused"

    damaged = bytearray(encode(message, media))
    marks = st.sampled_from([b"", *(bytes([mark]) for mark in b'[]{},:"\\ 1\x90\x91\x81\xc0\xdd')])
    for _ in range(data.draw(st.integers(1, 2))):
        at = data.draw(st.integers(0, len(damaged)))
        damaged[at : at + data.draw(st.integers(0, 2))] = data.draw(marks)
    assert outcome(decode_in_pieces, True) == outcome(decode)


@both
def test_a_fault_in_a_later_piece_is_named(tiny_pieces, media):
    def sent(vectors):
        return json.dumps(vectors).encode() if media == JSON else msgpack.packb(vectors)

    with pytest.raises(InputError, match=r"'vectors\.7\..*valid number"):
        decode_in_pieces(sent({"vectors": [ROW] * 7 + [["x"]]}), Push, media, True)
    with pytest.raises(InputError, match="at most 10000 items"):
        decode_in_pieces(sent({"vectors": [[]] * 10_001}), Push, media, True)
    broken = sent({"vectors": [ROW] * 7 + ["text"]}).replace(b"text", b"\xff" * 4)
    with pytest.raises(InputError, match=r"^'vectors\.\d+': (Invalid JSON|not valid msgpack)"):
        decode_in_pieces(broken, Push, media, True)


@both
@pytest.mark.parametrize(
    "body",
    [
        {"vectors": [[0] * 100_000] * 22},
        {"vectors": [[0, [0] * 300_000]]},
        {"vector": {"indices": [1000] * 300_000}},
        {f"field{index}": 0 for index in range(20_000)},
    ],
    ids=["in all", "nested", "in a field", "fields"],
)
def test_too_many_values_are_refused_undecoded(body, media):
    data = json.dumps(body).encode() if media == JSON else msgpack.packb(body)
    with peak_memory_under(1e6), pytest.raises(TooLarge):
        decode_in_pieces(data, Push, media, True)


@both
@pytest.mark.parametrize("count", [10, 10_000])
def test_the_largest_pushes_are_not_too_many(count, media):
    indices = np.arange(1_000_000 // count).tolist()
    body = {"vectors": [{"indices": indices, "values": indices}] * count}
    data = json.dumps(body).encode() if media == JSON else msgpack.packb(body)
    assert len(decode_in_pieces(data, Push, media, True).vectors) == count


def test_no_room_is_made_for_lists_that_a_small_message_only_announces():
    data = (b"\xdc\x1f\x40" * 1000).ljust(8000, b"\0")  # each within the last, and 8,000 long
    with peak_memory_under(1e6), pytest.raises(InputError, match="not valid msgpack"):
        decode(data, Push)

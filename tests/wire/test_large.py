"""Tables as bytes, and the limits on what a request holds."""

import json
import tracemalloc
from contextlib import contextmanager

import msgpack
import pytest

from ncsd import InputError
from ncsd.wire.answers import Matrix
from ncsd.wire.codec import JSON, MSGPACK, PACKED, decode, encode
from ncsd.wire.completions import CompletionRequest
from ncsd.wire.large import MAX_DEPTH, decoded
from ncsd.wire.problems import TooLarge
from ncsd.wire.streams import Push

both = pytest.mark.parametrize("media", [JSON, MSGPACK])
MATRIX = Matrix(
    hosts=["a", "b"],
    rtt_ms=[[0, 0.1], [None, 0]],
    source=[["measured", "predicted"], ["unreachable", "measured"]],
)
JOB = {"name": "j", "hosts": ["a"], "rank": 1}


def sent(body, media):
    return json.dumps(body).encode() if media == JSON else msgpack.packb(body)


@contextmanager
def peak_memory_under(most_bytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most_bytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("media", [JSON, MSGPACK, PACKED])
@pytest.mark.parametrize(
    "message",
    [
        MATRIX,
        CompletionRequest(**JOB, columns=[[0.1, None, -1e300]]),
        CompletionRequest(**JOB, columns="rtt"),
    ],
    ids=["matrix", "columns", "rtt"],
)
def test_a_table_reads_back_exactly(message, media):
    assert decode(encode(message, media), type(message), media) == message


@pytest.mark.parametrize(
    ("kind", "fields", "fault"),
    [
        (Matrix, MATRIX.model_dump() | {"rtt_ms": [b"123"]}, "'rtt_ms.0': an entry has 8 bytes"),
        (Matrix, MATRIX.model_dump() | {"source": [b"\3"]}, "'source.0': there is no such source"),
        (CompletionRequest, JOB | {"columns": [bytes(8 * 50_001)]}, "at most 50000 items"),
    ],
)
def test_bad_bytes_for_a_row_are_named(kind, fields, fault):
    with pytest.raises(InputError, match=fault):
        decode(msgpack.packb(fields), kind)


@both
async def test_a_fault_in_a_large_request_is_named(media):
    data = sent({"vectors": [[0.5] * 10_000] * 7 + [["text"]]}, media)
    with pytest.raises(InputError, match=r"'vectors\.7\..*valid number"):
        await decoded(data, Push, media, limited=True)
    with pytest.raises(InputError, match=r"^(Invalid JSON|not valid msgpack)"):
        await decoded(data[:-1], Push, media, limited=True)


@both
async def test_too_many_values_are_refused_before_all_are_made(media):
    data = sent({"vectors": [[0] * 100_000] * 80}, media)
    with peak_memory_under(30e6), pytest.raises(TooLarge, match="2,100,000 values"):
        await decoded(data, Push, media, limited=True)


@both
async def test_too_many_keys_are_refused_undecoded(media):
    data = sent(dict.fromkeys(map(str, range(100_001)), 0), media)
    with peak_memory_under(2e6), pytest.raises((TooLarge, InputError), match=r"100,?000"):
        await decoded(data, Push, media, limited=True)


async def test_msgpack_that_is_too_long_or_deep_to_count_is_refused_undecoded():
    nested = []
    for _ in range(MAX_DEPTH):
        nested = [*[0] * 100_000, nested]
    for vector in [0] * 500_001, nested:
        data = msgpack.packb({"vector": vector})
        with peak_memory_under(3e6), pytest.raises(InputError, match="not valid msgpack"):
            await decoded(data, Push, MSGPACK, limited=True)


@both
@pytest.mark.parametrize("count", [10, 10_000])
async def test_the_largest_pushes_are_not_too_many(count, media):
    indices = list(range(1_000_000 // count))
    data = sent({"vectors": [{"indices": indices, "values": indices}] * count}, media)
    assert len((await decoded(data, Push, media, limited=True)).vectors) == count


@both
async def test_the_widest_job_is_not_too_many(media):
    data = sent(JOB | {"columns": [[1.0]] * 500_000}, media)
    assert len((await decoded(data, CompletionRequest, media, limited=True)).columns) == 500_000


def test_no_room_is_made_for_lists_that_a_small_message_only_announces():
    data = (b"\xdc\x1f\x40" * 1000).ljust(8000, b"\0")  # each within the last, and 8,000 long
    with peak_memory_under(1e6), pytest.raises(InputError, match="not valid msgpack"):
        decode(data, Push)

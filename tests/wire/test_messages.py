"""Messages are bounded when made, and their decoder takes any bytes."""

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from ncsd import InputError
from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS
from ncsd.mesh.table import Columns, rtts_of
from ncsd.wire.base import is_name
from ncsd.wire.codec import JSON, MSGPACK, decode, encode
from ncsd.wire.fleet import Contact, Draw, Heartbeat, HostRecord, Lease, Records, Report
from tests.records import report_of, samples_of

BEAT = Heartbeat(
    name="Zürich 1",
    key=bytes(range(224, 256)),
    record=HostRecord(name="Zürich 1", address="[::1]:7401", position=b"\xff\0"),
    report=report_of({"b": 1.5, "c": None}, audits=((0.1, True),), **samples_of([("b", 0)])),
)
KINDS = Heartbeat, Lease, Draw, Records, HostRecord
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers(-(2**63), 2**64 - 1)
    | st.text()
    | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


def decodes_or_refuses(data, media):
    for kind in KINDS:
        try:
            message = decode(data, kind, media)
        except InputError:
            continue
        assert decode(encode(message, media), kind, media) == message


@pytest.mark.parametrize("media", [JSON, MSGPACK])
def test_round_trip(media):
    assert decode(encode(BEAT, media), Heartbeat, media) == BEAT


@pytest.mark.parametrize("media", [JSON, MSGPACK])
@given(noise=st.binary(max_size=64), at=st.integers(0, 400), splice=st.binary(max_size=3))
def test_damaged_bytes_are_refused_cleanly(media, noise, at, splice):
    good = encode(BEAT, media)
    for data in (noise, good[:at], good[:at] + splice + good[at + len(splice) :]):
        decodes_or_refuses(data, media)


@given(st.sampled_from([*Heartbeat.model_fields, *HostRecord.model_fields]), VALUES)
def test_any_value_in_any_field_is_taken_or_refused_cleanly(field, value):
    beat = BEAT.model_dump()
    decodes_or_refuses(msgpack.packb(beat | {field: value}), MSGPACK)
    decodes_or_refuses(msgpack.packb(beat | {"record": beat["record"] | {field: value}}), MSGPACK)


@pytest.mark.parametrize("data", [b"\xdd\xff\xff\xff\xff", b"\x91" * 100_000, b"\x81\x90\x01"])
def test_msgpack_that_claims_much_or_nests_deep_is_refused(data):
    with pytest.raises(InputError, match="msgpack"):
        decode(data, Heartbeat)


@given(st.binary(min_size=16, max_size=16))
def test_no_absurd_rtt_gets_in(row):
    (rtt_ms,) = rtts_of(Columns.unpack(row, 0).code)
    assert not np.isfinite(rtt_ms) or MIN_RTT_MS <= rtt_ms <= MAX_RTT_MS * 1.000001


@pytest.mark.parametrize("field", ["rows", "samples"])
def test_entries_must_be_whole(field):
    with pytest.raises(InputError, match=field):
        decode(msgpack.packb({field: getattr(BEAT.report, field)[:-1]}), Report)


def test_a_newer_peers_extra_field_is_ignored():
    assert decode(msgpack.packb(BEAT.model_dump() | {"later": 1}), Heartbeat) == BEAT


@given(st.text(max_size=4) | st.sampled_from(["a\n", "x" * 253, "x" * 254, "a b", " a", "\udc80"]))
def test_is_name_agrees_with_the_messages(text):
    try:
        accepted = bool(Contact(name=text, address="a:1"))
    except ValidationError:
        accepted = False
    assert is_name(text) == accepted

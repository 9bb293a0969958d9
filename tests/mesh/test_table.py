"""The table of rows, and the log of samples."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncsd.limits import MAX_LOGGED, MAX_RTT_MS, MIN_RTT_MS
from ncsd.mesh import sample, table
from ncsd.mesh.sample import Sample, SampleLog, Status
from ncsd.mesh.table import DROPPED, PENDING, STEADY, UNREACHABLE, Columns, Table, code_of
from ncsd.wire.fleet import ROW_BYTES, SAMPLE_BYTES

HOSTS = [1, 2, 3, 2**63 + 5, 2**64 - 1]
CODES = [DROPPED, PENDING, UNREACHABLE, code_of(0.3), code_of(90), code_of(90) + STEADY]
EDITS = st.lists(st.tuples(*map(st.sampled_from, (HOSTS, HOSTS, CODES, range(9)))), max_size=40)


def edited(edits):
    made = Table(1.7e9)
    for edit in edits:
        made.put(*edit)
    return made


@given(st.floats(MIN_RTT_MS, MAX_RTT_MS))
def test_codes_keep_an_rtt(rtt_ms):
    assert table.rtt_of(code_of(rtt_ms)) == pytest.approx(rtt_ms, rel=1e-6)
    assert sample.short_rtt(sample.short_code(rtt_ms)) == pytest.approx(rtt_ms, rel=3e-4)


def test_the_wire_knows_the_sizes():
    assert (table.SENT.itemsize, sample.SENT.itemsize) == (ROW_BYTES, SAMPLE_BYTES)


def test_a_pair_is_read_in_its_own_direction_or_else_in_reverse():
    known = edited([(1, 2, code_of(10), 5), (2, 1, UNREACHABLE, 6), (1, 3, code_of(30), 7)])
    assert known.read(1, 2) == (pytest.approx(10), 5, False)
    assert known.read(2, 1) == (math.inf, 6, False)
    assert known.read(3, 1) == (pytest.approx(30), 7, True)
    assert known.read(3, 1, since=8) is None
    assert known.read(2, 3) is None


@given(EDITS, st.booleans(), st.sampled_from([-math.inf, 4]))
def test_one_pair_and_many_are_read_alike(edits, two_way, since):
    known = edited(edits)
    known.two_way = two_way
    singly = [[known.read(a, b, since) or (math.nan, 0, False) for b in HOSTS[1:]] for a in HOSTS]
    rtt_ms, reverse = known.read_all(HOSTS, HOSTS[1:], since)
    np.testing.assert_allclose(rtt_ms, np.array(singly)[..., 0])
    assert reverse.tolist() == np.array(singly, bool)[..., 2].tolist()


@given(EDITS)
def test_rows_that_are_sent_whole_give_the_same_table(edits):
    known, copy = edited(edits), Table(1e9)
    for source in HOSTS:
        copy.replace(source, Columns.unpack(known.columns(source).pack(20), 20))
        ours, theirs = known.rows(source), copy.rows(source)
        assert (ours.checksum, ours.swept) == (theirs.checksum, theirs.swept)
        assert [known.read(source, b) for b in HOSTS if known.code(source, b) > PENDING] == [
            copy.read(source, b) for b in HOSTS if copy.code(source, b) > PENDING
        ]


def logged(log, times):
    for at in times:
        log.add(9, Sample("b", at, Status.ANSWERED, 10.0, flow=3, size=90), 9.0, sample.HELD)
    return log


def test_samples_keep_their_times_and_stay_until_a_server_has_them():
    log = logged(SampleLog(first=50), [0, 1, 2])
    log.report(3)
    first, data = logged(log, [3000]).report(3001)
    samples = sample.read_report(data, made_at=9001)
    assert (first, samples["at"].tolist()) == (50, [6000, 6001, 6002, 9000])
    assert samples[["peer", "flow", "size"]][0].tolist() == (9, 3, 90)
    logged(log, [3002]).acknowledge()
    first, data = log.report(3003)
    assert (first, len(data), len(log.recent(3003))) == (54, SAMPLE_BYTES, 2)


def test_a_long_backlog_is_bounded_and_goes_in_parts():
    log, sizes = logged(SampleLog(first=0), range(2 * sample.MAX_KEPT)), []
    while log.backlog:
        sizes.append(len(log.report(9000)[1]) // SAMPLE_BYTES)
        log.acknowledge()
    assert sizes == [MAX_LOGGED] * (sample.MAX_KEPT // MAX_LOGGED)

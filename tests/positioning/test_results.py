"""The sweep's results: their codes, one pair's samples, and a ledger kept in step with a row."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncsd.positioning.host import results
from ncsd.positioning.host.ledger import Ledger
from ncsd.positioning.host.pair import Assignment, Pair, Verdict
from ncsd.server.sweep.row import PairRow


@given(st.floats(1e-6, 1e6), st.booleans())
def test_a_code_keeps_its_rtt(rtt_ms, audit):
    code = results.code_of(rtt_ms, audit=audit)
    assert results.rtt_of(code) == pytest.approx(rtt_ms, rel=1e-6)
    assert results.rtts_of(np.array([code], np.uint32)) == pytest.approx([rtt_ms], rel=1e-6)


@given(st.integers(0, 2**32 - 1))
def test_no_code_is_an_absurd_rtt(code):
    rtt_ms = results.rtt_of(code)
    assert not math.isfinite(rtt_ms) or 1e-6 <= rtt_ms <= 1e6


@pytest.mark.parametrize(
    ("samples", "repeated", "believed"),
    [
        ([101], 0, 101),
        ([150, 100], 1, 100),
        ([150, 152], 1, 150),
        ([None, 101], 1, 101),
        ([100, 130, 101], 1, 100),
        ([100, 140, 141], 1, 140),
        ([100, 60], 0, 60),
        ([100, 102, 103, 102, 104], 0, 102),
    ],
)
def test_a_slow_or_lost_sample_is_repeated_before_it_is_believed(samples, repeated, believed):
    pair = Pair(Assignment("b", 1, "audit", None, 100, 90, 110))
    verdicts = [pair.record(sample)[0] for sample in samples]
    assert (verdicts.count(Verdict.REPEAT), pair.rtt_ms) == (repeated, believed)


IDENTITIES = st.sampled_from([0, 1, 2**40, 2**63 + 5, 2**64 - 1])
STEPS = st.tuples(
    st.sampled_from(["add", "drop", "rtt", "report", "lose"]), IDENTITIES, st.integers(2, 2**25)
)


@given(st.lists(STEPS, max_size=40))
def test_a_row_follows_a_ledger_through_lost_reports(steps):
    ledger, row = Ledger(), PairRow()
    for what, identity, code in [*steps, ("report", 0, 0)]:
        name = str(code % 3)  # so that names and identities come back in other pairings
        if what == "add":
            ledger.add(Assignment(f"{name}", identity, "wide", None))
        elif what == "drop":
            ledger.drop(name)
        elif what == "rtt" and name in ledger.pairs:
            ledger.stand_by(ledger.pairs[name], code)
        elif what == "lose":
            ledger.news(0, whole=False)
        elif what == "report":
            row.update(
                np.frombuffer(ledger.news(0, whole=False), results.LAYOUT), whole=False, most=9
            )
            ledger.acknowledged()
    held = {pair.assignment.identity: (pair.code, 0) for pair in ledger.pairs.values()}
    assert {each: row.find(each) for each in row.columns()[0].tolist()} == held
    assert row.checksum == ledger.checksum

"""Which of its own measurements a node still believes."""

import time

import numpy as np
import pytest

from ncsd.node.fleet.sweep_sync import SweepSync
from ncsd.node.memory import NodeMemory
from ncsd.positioning.host import beacon
from ncsd.positioning.host.pair import Assignment
from ncsd.positioning.host.positioner import Positioner
from ncsd.service.records import Record
from ncsd.wire.fleet import Contact, HostRecord, SweepOrders, SweptHost


def host_with(identity):
    contact = Contact(name="other", address="127.0.0.1:2")
    return SweptHost(contact=contact, identity=identity, kind="near")


@pytest.mark.parametrize(
    ("identity", "orders", "expected_ms"),
    [
        (7, {}, [20, 21]),
        (7, {"gone": [9], "assigned": [host_with(7)]}, [20, 21]),
        (8, {}, [np.nan] * 2),
        (8, {"gone": [7]}, [np.nan] * 2),
        (8, {"assigned": [host_with(8)]}, [np.nan] * 2),
    ],
)
def test_a_pair_that_both_ends_sweep_is_void_once_the_other_has_moved(
    identity, orders, expected_ms
):
    """The node sees its first record of that host only afterwards."""
    positioner = Positioner("own", rng=np.random.default_rng(0), sweep=0.5, clock=time.monotonic)
    sweep = positioner.sweep
    sweep.assign([Assignment("other", 7, "near", None)])
    sweep.record("other", 20.0)
    sweep.hear("other", beacon.note(21.0, 0.0, 0.0))
    SweepSync(positioner).follow(SweepOrders(capacity=100, **orders))
    memory = NodeMemory("own", positioner, {})
    own = Record(HostRecord(name="own", address="127.0.0.1:1"))
    other = Record(HostRecord(name="other", address="127.0.0.1:2", identity=identity))
    found = [memory.recall(own, other), memory.recall(other, own)]
    found_ms = [each.rtt_ms if each else np.nan for each in found]
    assert found_ms == pytest.approx(expected_ms, rel=1e-3, nan_ok=True)

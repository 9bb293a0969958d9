"""Which of its own measurements a node still believes."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from ncsd.node.memory import NodeMemory
from ncsd.positioning.host import beacon
from ncsd.positioning.host.pair import Assignment
from ncsd.positioning.host.sweep import Sweep
from ncsd.service.records import Record
from ncsd.wire.fleet import HostRecord


@pytest.mark.parametrize(("identity", "expected_ms"), [(7, [20, 21]), (8, [np.nan] * 2)])
def test_a_pair_that_both_ends_sweep_is_void_once_the_other_has_moved(identity, expected_ms):
    """The node sees its first record of that host only afterwards."""
    sweep = Sweep(None, np.random.default_rng(0), time.monotonic)
    sweep.assign([Assignment("other", 7, "near", None)])
    sweep.record("other", 20.0)
    sweep.hear("other", beacon.note(21.0, 0.0, 0.0))
    positioner = SimpleNamespace(sweep=sweep, drift=0.01, links_at=time.monotonic())
    memory = NodeMemory("own", positioner, {})
    own = Record(HostRecord(name="own", address="127.0.0.1:1"))
    other = Record(HostRecord(name="other", address="127.0.0.1:2", identity=identity))
    found = [memory.recall(own, other), memory.recall(other, own)]
    found_ms = [each.rtt_ms if each else np.nan for each in found]
    assert found_ms == pytest.approx(expected_ms, rel=1e-3, nan_ok=True)

"""Faults between named groups: how they are written, and what they do to probes."""

import math

import numpy as np
import pytest

from ncsd import InputError
from ncsd.simulation.swarm.emulator import Emulator
from ncsd.simulation.swarm.link_faults import parse_link_faults
from ncsd.simulation.worlds import World

NAMES = ["gcp:eu:1", "gcp:eu:2", "Washington, DC", "me@home"]
TAGS = [("zone=eu", "db", "env=x"), ("zone=eu", "env=x"), ("zone=us", "env=x"), ("env=x",)]


def parse(kind, *texts):
    return parse_link_faults({kind: texts}, NAMES, TAGS)


@pytest.mark.parametrize(
    ("groups", "pairs"),
    [
        ("zone=eu,zone=us", ["02", "12"]),
        ("us, eu", ["02", "12"]),
        ("eu,eu", ["01"]),
        ("db", ["01", "02", "03"]),
        ("Washington, DC", ["02", "12", "23"]),
        ("Washington, DC,me@home", ["23"]),
        ("gcp:*,me@home", ["03", "13"]),
    ],
)
def test_groups(groups, pairs):
    [fault] = parse("cut", f"{groups}@2.5")
    assert [f"{a}{b}" for a, b in np.argwhere(np.triu(fault.among(range(4))))] == pairs
    assert (fault.start_s, fault.end_s) == (2.5, math.inf)


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        ("cut", "eu,uss@1", r"(?s)named 'uss'.*zone: eu, us\n  hosts: gcp:eu:1"),
        ("cut", "asia,eu@1", "named 'asia'"),
        ("cut", "eu,@1", "named ''"),
        ("cut", "eu,us", "like europe,asia@30-90"),
        ("cut", "eu,us@1:5", "like europe,asia@30-90"),
        ("cut", "eu@9-3", "end after it starts"),
        ("cut", "env=x@1", "no pair"),
        ("cut", "us,us@1", "no pair"),
        ("lossy", "eu@1:30", "at most 1"),
        ("shift", "eu@1:0", "more than 0"),
    ],
)
def test_bad_input(kind, text, cause):
    with pytest.raises(InputError, match=cause):
        parse(kind, text)


def test_probes_meet_a_fault_both_ways_and_only_while_it_is_active():
    emulator = Emulator(World(np.full((4, 4), 10.0)), NAMES, seed=0)
    emulator.links = *parse("lossy", "eu,us@0:0.4"), *parse("shift", "eu,us@0:7")

    def probe(a, b):
        return np.array([emulator.delay_at(b)(NAMES[a], b"") for _ in range(500)], float)

    emulator.active = np.array([True, True])
    for found in probe(0, 2), probe(2, 1):
        assert np.isnan(found).mean() == pytest.approx(0.4, abs=0.07)
        assert np.nanmin(found) == np.nanmax(found) == 17
    assert set(probe(0, 1)) == set(probe(3, 2)) == {10}
    emulator.active[:] = False
    assert set(probe(0, 2)) == {10}

"""Which way each probe takes."""

import itertools

import pytest

from ncsd.limits import DEAD_AFTER
from ncsd.probing import paths
from ncsd.probing.paths import Paths, Way

WAYS = [Way(*flags) for flags in itertools.product((False, True), repeat=2)]
USUAL = WAYS[0]


def probe(chooser, open_ways, name="a"):
    way, _ = chooser.choose(name, has_fallback=True)
    if way in open_ways:
        chooser.answered(name, way)
    return way in open_ways


@pytest.mark.parametrize(("before", "after"), list(itertools.permutations(WAYS, 2)))
def test_the_one_open_way_is_found_before_a_host_counts_as_dead_and_then_kept(before, after):
    chooser = Paths()
    for only in (before, after):
        answers = [probe(chooser, [only]) for _ in range(30)]
        assert any(answers[:DEAD_AFTER])
        assert all(answers[DEAD_AFTER + 1 :])


@pytest.mark.parametrize("lost", range(1, 12))
def test_an_outage_does_not_move_a_pair_to_another_way(lost):
    chooser = Paths()
    for open_ways in (WAYS, *[[]] * lost, WAYS, WAYS):
        probe(chooser, open_ways)
    assert probe(chooser, [USUAL])


def test_a_new_hosts_second_probe_goes_to_its_other_address():
    chooser = Paths()
    assert [probe(chooser, [Way(True, False)]) for _ in range(3)] == [False, True, True]


def test_a_host_that_loses_its_other_address_is_probed_at_the_first():
    chooser = Paths()
    for _ in range(5):
        probe(chooser, [Way(True, False)])
    assert not any(chooser.choose("a", has_fallback=False)[0].to_fallback for _ in range(9))


def test_only_the_hosts_probed_last_are_remembered(monkeypatch):
    monkeypatch.setattr(paths, "MAX_REMEMBERED", 10)
    chooser, spare = Paths(), [Way(False, True)]
    for _ in range(10):
        probe(chooser, spare, "regular")
        probe(chooser, spare, "forgotten")
    for other in map(str, range(20)):
        probe(chooser, WAYS, other)
        assert probe(chooser, spare, "regular")
    assert not probe(chooser, spare, "forgotten")

"""A fleet in virtual time, sparse as a large one is, sees what befalls its network."""

from dataclasses import replace

import numpy as np
import pytest

from ncsd.simulation.worlds import synthetic_world
from tests.faults import between, cut, events, flagged, lossy, slowed, spokes, started

HOSTS = 40
APART = ~np.eye(HOSTS, dtype=bool)
# The zones have nothing to do with where the hosts are.
ZONE = np.arange(HOSTS) % 4
WORLD = replace(synthetic_world(HOSTS, seed=1), tags=[(f"zone={'abcd'[z]}",) for z in ZONE])
A_TO_B = between(ZONE == 0, ZONE == 1)


def at_rest(*, tags=False):
    return started(WORLD, 40, references=8, tags=tags)


def kinds(fleet):
    return [event.kind for event in events(fleet)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        (A_TO_B, "zone=b (10 hosts) and zone=a (10 hosts) cannot reach each other"),
        (between(ZONE == 2, ZONE != 2), "zone=c (10 hosts) and the rest of the fleet (30 hosts)"),
        (spokes(ZONE, ZONE == 3), "the cut spares zone=d (10 hosts)"),
    ],
    ids=["two zones", "one from all", "hub and spokes"],
)
def test_a_cut_is_one_event_and_its_pairs_are_suspect_until_it_heals(pairs, words):
    fleet = at_rest(tags=True)
    fleet.world = cut(WORLD, pairs)
    fleet.run(55)
    assert np.array_equal(flagged(fleet), pairs)
    answers = fleet.answers(range(HOSTS))
    assert (answers.suspect & answers.measured).any(), "no stale measurement was put in doubt"
    assert not (answers.suspect & np.isinf(answers.rtt_ms)).any()
    mixed = answers.suspect.any(axis=1) & np.isinf(answers.rtt_ms).any(axis=1)
    host, records = np.flatnonzero(mixed)[0], fleet.server.records
    ranked = fleet.server.distances.nearest(records[str(host)], records.values(), HOSTS, "auto")
    ranks = [2 * (each.rtt_ms is None) + each.suspect for each in ranked]
    assert (ranks, set(ranks)) == (sorted(ranks), {0, 1, 2})

    fleet.world = WORLD
    fleet.run(55)
    assert not flagged(fleet).any()
    assert kinds(fleet) == ["cut-began", "cut-healed"]
    swapped = words.replace("=a", "=_").replace("=b", "=a").replace("=_", "=b")
    assert all(words in event.message or swapped in event.message for event in events(fleet))


@pytest.mark.slow
def test_spokes_that_never_met_are_suspect_without_tags():
    fleet = started(cut(WORLD, A_TO_B), 70, references=8)
    assert np.array_equal(flagged(fleet), A_TO_B)
    assert kinds(fleet) == ["cut-began"]


@pytest.mark.slow
def test_a_site_that_reaches_only_itself_measures_its_own_pairs():
    island = np.arange(HOSTS) >= 28
    fleet = started(cut(WORLD, between(island, ~island)), 0, references=8)
    fleet.kill(*np.flatnonzero(island))
    fleet.expire()
    fleet.run(30)
    fleet.start(*np.flatnonzero(island).tolist())
    fleet.run(150)
    answers, own = fleet.answers(range(HOSTS)), np.outer(island, island) & APART
    assert len(fleet.published) == 28
    assert answers.rtt_ms[own] == pytest.approx(WORLD.rtt_ms[own], rel=0.15)
    assert np.array_equal(flagged(fleet), between(island, ~island))


@pytest.mark.slow
def test_neither_a_dead_host_nor_one_that_cannot_be_probed_is_a_cut():
    deaf = np.zeros((HOSTS, HOSTS), bool)
    deaf[:, 7] = True
    fleet = at_rest()
    fleet.world = cut(WORLD, deaf)
    fleet.kill(1, 2, 3)
    for _ in range(30):
        fleet.run(3)
        assert not fleet.server.watcher.cuts.found
    assert kinds(fleet) == []


@pytest.mark.slow
@pytest.mark.parametrize("tags", [False, True])
def test_loss_begins_and_ends_once(tags):
    fleet = at_rest(tags=tags)
    fleet.world = lossy(WORLD, A_TO_B, 0.3)
    fleet.run(130)
    fleet.world = WORLD
    fleet.run(90)
    assert kinds(fleet) == ["loss-began", "loss-ended"]
    began = events(fleet)[0]
    assert 20 <= int(began.message.partition("%")[0]) <= 40
    assert set(ZONE[list(map(int, began.hosts))]) == {0, 1}
    assert began.host_count >= (20 if tags else 16)


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [A_TO_B, between(np.arange(HOSTS) == 5, np.arange(HOSTS) != 5)])
def test_a_shift_and_its_return_are_one_event_each(pairs):
    fleet = at_rest()
    for fleet.world in slowed(WORLD, pairs, 60), WORLD:
        fleet.run(55)
    assert kinds(fleet) == ["rtt-shifted"] * 2
    for event, sign in zip(events(fleet), (1, -1), strict=True):
        before, after = map(float, event.message.partition(" from ")[2].split()[:3:2])
        assert after - before == pytest.approx(60 * sign, abs=6)

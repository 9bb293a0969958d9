"""The sweep in fleets of real cores and a server's own decisions, in virtual time."""

from dataclasses import replace

import numpy as np
import pytest

from ncsd.simulation.liars import Liar
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import World, synthetic_world

pytestmark = pytest.mark.filterwarnings("error")
HOSTS = 64
RTT_MS = synthetic_world(HOSTS, seed=5).rtt_ms
APART = ~np.eye(HOSTS, dtype=bool)


def fleet_of(rtt_ms=RTT_MS, seconds=100, kinds=None, **options):
    """With 8 references, the sweep has three pairs in four to measure."""
    world = World(rtt_ms, jitter=0.01, loss=0.01)
    fleet = VirtualFleet(world, hurry=20, references=8, **options)
    for host in range(HOSTS):
        fleet.start(host, **(kinds or {}).get(host, {}))
    fleet.run(seconds)
    return fleet


def errors(fleet):
    answered_ms = fleet.answers(range(HOSTS)).rtt_ms
    return np.abs(answered_ms / np.where(APART, fleet.world.rtt_ms, 1) - APART)


@pytest.mark.slow
def test_a_fleet_measures_every_pair_within_its_rate_and_then_falls_quiet():
    fleet = fleet_of(seconds=300)
    answers = fleet.answers(range(HOSTS))
    assert answers.measured.all()
    assert np.median(errors(fleet)[APART]) < 0.006
    assert ((answers.low_ms <= RTT_MS) & (answers.high_ms >= RTT_MS)).mean() > 0.9
    learning = fleet.server.calibration.learning()
    assert learning.history[0][1] < 0.5 < learning.share == 1

    counts, sent, received = fleet.counts.copy(), np.array(fleet.sent), np.array(fleet.received)
    fleet.run(300)
    counts, received = fleet.counts - counts, fleet.received - received
    assert (fleet.sent - sent).mean() < 1.02 * 300
    assert received.max() < 2 * received.mean()
    assert counts["news_bytes"] / 16 < 0.03 * counts["probes"]
    assert counts["publishes"] < HOSTS / 4
    assert 0.85 < fleet.score().coverage < 0.95


@pytest.mark.slow
def test_without_the_sweep_only_references_are_measured():
    fleet = fleet_of(sweep=0.0, seconds=60)
    measured = fleet.answers(range(HOSTS)).measured
    assert not (measured & APART & ~(fleet.probed | fleet.probed.T)).any()


@pytest.mark.slow
def test_hosts_that_do_not_sweep_or_cannot_probe_are_swept_by_the_others():
    rtt_ms = RTT_MS.copy()
    rtt_ms[63, :63] = rtt_ms[40, :20] = np.nan
    fleet = fleet_of(rtt_ms, 260, {host: {"sweep": 0.0} for host in range(20, 30)})
    answers = fleet.answers(range(HOSTS))
    assert answers.measured[30:63, 20:30].all()
    assert answers.rtt_ms[:20, 40] == pytest.approx(RTT_MS[:20, 40], rel=0.06)
    assert answers.rtt_ms[30:63, 63] == pytest.approx(RTT_MS[30:63, 63], rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(("ones", "others", "added_ms"), [(20, 20, 40), (1, 63, 50)])
def test_no_stale_answer_outlives_a_change(ones, others, added_ms):
    fleet, order = fleet_of(), np.random.default_rng(1).permutation(HOSTS)
    changed = np.zeros(RTT_MS.shape, bool)
    changed[np.ix_(order[:ones], order[ones : ones + others])] = True
    changed |= changed.T
    for rtt_ms in (RTT_MS + added_ms * changed, RTT_MS):
        fleet.world = replace(fleet.world, rtt_ms=rtt_ms)
        assert np.quantile(errors(fleet)[changed], 0.5) > 0.1
        fleet.run(180)
        assert np.quantile(errors(fleet)[changed], 0.9) < 0.1


@pytest.mark.slow
def test_a_host_that_returns_at_another_place_inherits_nothing():
    fleet, rtt_ms = fleet_of(), RTT_MS.copy()
    rtt_ms[50, APART[50]] += 300
    rtt_ms[APART[50], 50] += 300
    fleet.kill(50)
    fleet.world = replace(fleet.world, rtt_ms=rtt_ms)
    fleet.start(50)
    fleet.run(1)  # for its first heartbeat
    for _ in range(15):
        measured = fleet.answers(range(HOSTS)).measured
        assert errors(fleet)[measured].max() < 0.2
        fleet.run(4)
    assert measured[50].mean() > 0.9


@pytest.mark.slow
def test_liars_spoil_no_pair_of_honest_hosts_nor_its_interval():
    liars = range(3, HOSTS, 10)
    fleet = fleet_of(kinds={host: {"kind": Liar} for host in liars}, seconds=150)
    honest = [host for host in range(HOSTS) if host not in liars]
    answers = fleet.answers(honest)
    assert errors(fleet)[3].max() > 0.5
    assert answers.measured.mean() > 0.99  # a reference that was just dropped waits to be swept
    assert errors(fleet)[np.ix_(honest, honest)][answers.measured].max() < 0.12
    assert (
        np.quantile(answers.high_ms[answers.rtt_ms > 0] / answers.rtt_ms[answers.rtt_ms > 0], 0.9)
        < 1.1
    )
    assert 0.8 < fleet.score(honest).coverage < 0.97


@pytest.mark.slow
def test_a_partition_shows_in_swept_pairs_and_heals():
    fleet = fleet_of()
    fleet.partition(range(20))
    fleet.run(120)
    cut = np.isinf(fleet.answers(range(HOSTS)).rtt_ms)
    assert cut[:20, 20:].mean() > 0.5
    assert not cut[20:, 20:].any()
    fleet.partition([])
    fleet.run(60)
    assert fleet.unreachable() == 0


@pytest.mark.slow
def test_with_too_little_room_each_host_keeps_its_nearest_and_what_was_asked():
    fleet = fleet_of(max_pairs=8 * HOSTS)
    assert max(host.measurer.swept for host in fleet.hosts.values()) <= 8
    measured = fleet.answers(range(HOSTS)).measured
    nearest = np.take_along_axis(measured, RTT_MS.argsort(axis=1)[:, 1:4], axis=1)
    assert nearest.mean() > 0.8 > 0.6 > measured.mean()
    a, b = np.argwhere(~measured)[0]
    fleet.server.registry.memory.ask(fleet.server.records[str(a)], fleet.server.records[str(b)])
    fleet.run(15)
    assert fleet.answers([a, b]).measured.all()


@pytest.mark.slow
def test_where_rtts_do_not_last_spikes_are_no_answer_but_intervals_allow_for_them():
    fleet, rng = fleet_of(seconds=30), np.random.default_rng(0)
    for _ in range(12):
        spiked = np.triu(rng.random(RTT_MS.shape) < 0.2)
        fleet.world = replace(fleet.world, rtt_ms=RTT_MS * (1 + 9 * (spiked | spiked.T)))
        fleet.run(20)
    answers, swept = fleet.answers(range(HOSTS)), ~(fleet.probed | fleet.probed.T) & APART
    assert (answers.rtt_ms > 5 * RTT_MS)[swept].mean() < 0.12
    assert (answers.high_ms >= fleet.world.rtt_ms)[swept].mean() > 0.8


@pytest.mark.slow
def test_one_pair_and_many_get_the_same_measurements():
    rng = np.random.default_rng(2)
    rtt_ms = np.where(
        rng.random(RTT_MS.shape) < 0.05, np.nan, RTT_MS * rng.uniform(1, 1.1, RTT_MS.shape)
    )
    fleet = fleet_of(rtt_ms, 70)
    memory, records = fleet.server.registry.memory, list(fleet.server.records.values())
    for two_way in (True, False):
        memory.table.two_way = two_way
        singly = [[(memory.recall(a, b) or [np.nan] * 3)[:3] for b in records] for a in records]
        together = np.array(memory.recall_all(records, records))
        assert np.isinf(together).any()
        np.testing.assert_allclose(np.transpose(singly, (2, 0, 1)), together, rtol=1e-9)
        block = memory.recall_all(records[3:20], records[10:])
        np.testing.assert_allclose(block, together[:, 3:20, 10:], rtol=1e-9)


@pytest.mark.slow
def test_a_host_whose_address_changes_takes_no_measurement_along():
    fleet, rtt_ms = fleet_of(), RTT_MS.copy()
    rtt_ms[50, APART[50]] += 400
    rtt_ms[APART[50], 50] += 400
    fleet.world = replace(fleet.world, rtt_ms=rtt_ms)
    fleet.readdress(50, "127.0.0.2:9")
    for _ in range(30):
        fleet.run(1)
        assert fleet.server.records["50"].address == "127.0.0.2:9"
        measured = fleet.answers(range(HOSTS)).measured
        assert errors(fleet)[measured].max() < 0.2
    assert measured[50].mean() > 0.9

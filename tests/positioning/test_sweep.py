"""The sweep in fleets of real positioners and a server's own decisions, in virtual time."""

from dataclasses import replace

import numpy as np
import pytest

from ncsd.positioning.host.pair import Assignment
from ncsd.positioning.host.positioner import Positioner
from ncsd.positioning.host.results import SPIKE, UNREACHABLE, code_of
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


def test_without_the_sweep_only_references_are_measured():
    fleet = fleet_of(sweep=0.0, seconds=60)
    measured = fleet.answers(range(HOSTS)).measured
    assert not (measured & APART & ~(fleet.probed | fleet.probed.T)).any()


def test_hosts_that_do_not_sweep_or_cannot_probe_are_swept_by_the_others():
    rtt_ms = RTT_MS.copy()
    rtt_ms[63, :63] = rtt_ms[40, :20] = np.nan
    fleet = fleet_of(rtt_ms, 260, {host: {"sweep": 0.0} for host in range(20, 30)})
    answers = fleet.answers(range(HOSTS))
    assert answers.measured[30:63, 20:30].all()
    assert answers.rtt_ms[:20, 40] == pytest.approx(RTT_MS[:20, 40], rel=0.06)
    assert answers.rtt_ms[30:63, 63] == pytest.approx(RTT_MS[30:63, 63], rel=0.06)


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


def test_a_host_that_returns_at_another_place_inherits_nothing():
    fleet, rtt_ms = fleet_of(), RTT_MS.copy()
    rtt_ms[50, APART[50]] += 300
    rtt_ms[APART[50], 50] += 300
    fleet.kill(50)
    fleet.world = replace(fleet.world, rtt_ms=rtt_ms)
    fleet.start(50)
    for _ in range(15):
        measured = fleet.answers(range(HOSTS)).measured
        assert errors(fleet)[measured].max() < 0.2
        fleet.run(4)
    assert measured[50].mean() > 0.9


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


def cut_off_from(*names):
    """The sweep of a host that has just found these unreachable, and reaches 100 others."""
    sweep = Positioner("host", rng=np.random.default_rng(0), sweep=0.5).sweep
    others = [f"other-{number}" for number in range(100)]
    hosts = enumerate([*others, *names])
    sweep.assign(Assignment(name, number, "near", None, high_ms=20.0) for number, name in hosts)
    while not all(sweep.ledger.pairs[name].code == UNREACHABLE for name in names):
        sweep.record(name := sweep.next_peer(), None if name in names else 10.0)
    return sweep


@pytest.mark.parametrize("slow_answers_ms", [[], [500.0]])
def test_a_retry_whose_outcome_never_comes_is_made_again(slow_answers_ms):
    """As when the clock is stepped while the probe is under way."""
    sweep = cut_off_from("first", "unlucky")
    sweep.record("first", 10.0)
    for rtt_ms in slow_answers_ms:
        sweep.record(sweep.next_peer(), rtt_ms)
    assert sweep.next_peer() == "unlucky"
    for _ in range(10):
        sweep.record(sweep.next_peer(), 10.0)
    assert sweep.ledger.pairs["unlucky"].rtt_ms == 10


@pytest.mark.parametrize("phase", range(4))
def test_repeats_do_not_crowd_out_retries(phase):
    sweep = cut_off_from("healed")
    for turn in range(12):
        if turn % 4 == phase:
            sweep.rota.repeats.append("other-0")
        sweep.record(sweep.next_peer(), 10.0)
    assert sweep.ledger.pairs["healed"].rtt_ms == 10


def test_a_retry_that_is_put_off_leaves_new_pairs_their_turn():
    rota = cut_off_from(*(f"dead-{number}" for number in range(20))).rota
    counts = []
    for phase in range(4):
        rota.new.clear()
        rota.new.extend(["other-1"] * 10)
        for turn in range(16):
            rota.asked.append("other-2")
            if turn % 4 == phase:
                rota.repeats.append("other-0")
            rota.next_urgent(()) or rota.next_usual()
        counts.append(10 - len(rota.new))
    assert sorted(counts) == [0, 4, 4, 4]  # in one phase the repeats have that turn


def test_a_cut_that_heals_during_the_checks_of_a_restart_is_still_retried():
    sweep = cut_off_from("first", "second")
    sweep.restore(1, [])
    sweep.record("first", 10.0)
    for number in range(5):
        sweep.record(f"other-{number}", 10.0)
    assert not sweep.unproven
    assert sweep.next_peer() == "second"


def test_a_retry_that_is_lost_as_a_cut_heals_is_repeated_in_a_hurry_but_not_for_ever():
    sweep = cut_off_from("first", "unlucky", "dead")
    sweep.record("first", 10.0)
    tried = []
    while sweep.hurried and len(tried) < 100:
        tried.append(name := sweep.next_peer())
        sweep.record(name, 10.0 if name == "unlucky" and tried.count(name) > 1 else None)
    assert sweep.ledger.pairs["unlucky"].rtt_ms == 10
    assert len(tried) < 10


def test_a_host_that_has_hurried_all_through_a_cut_still_retries_its_links_in_a_hurry():
    host = Positioner("host", rng=np.random.default_rng(0), sweep=0.5)
    host.follow(1, names := [f"peer-{number}" for number in range(24)], None)
    while not host.settled:
        if name := host.next_peer():
            host.probed(name, None, None)
    at_rest = 0
    while not all(link.rtt_ms for link in host.links()):
        at_rest += host.settled
        if name := host.next_peer():
            host.probed(name, 10.0, None)
    assert len(host.links()) == len(names)
    assert at_rest < 10


def test_with_too_little_room_each_host_keeps_its_nearest_and_what_was_asked():
    fleet = fleet_of(max_pairs=8 * HOSTS)
    assert max(len(host.sweep.ledger.pairs) for host in fleet.hosts.values()) <= 8
    measured = fleet.answers(range(HOSTS)).measured
    nearest = np.take_along_axis(measured, RTT_MS.argsort(axis=1)[:, 1:4], axis=1)
    assert nearest.mean() > 0.8 > 0.6 > measured.mean()
    a, b = np.argwhere(~measured)[0]
    fleet.server.registry.memory.ask(fleet.server.records[str(a)], fleet.server.records[str(b)])
    fleet.run(15)
    assert fleet.answers([a, b]).measured.all()


def test_where_rtts_do_not_last_old_measurements_give_way_to_predictions():
    fleet, rng = fleet_of(seconds=30), np.random.default_rng(0)
    for _ in range(40):
        noise = np.triu(rng.normal(0, 0.3, RTT_MS.shape))
        fleet.world = replace(fleet.world, rtt_ms=RTT_MS * np.exp(noise + noise.T))
        fleet.run(5)
    swept = ~(fleet.probed | fleet.probed.T) & APART
    assert 0.05 < fleet.answers(range(HOSTS)).measured[swept].mean() < 0.8


def sweep_that_has_watched_b(restless):
    sweep = Positioner("a", rng=np.random.default_rng(0), sweep=0.5).sweep
    sweep.assign([Assignment(name, n, "wide", None, 20.0) for n, name in enumerate("bc", 1)])
    for turn in range(400):
        sweep.record("b", 30.0 if restless and turn % 4 < 2 else 20.0)
    return sweep


@pytest.mark.parametrize("restless", [False, True])
def test_a_high_rtt_is_taken_for_a_spike_only_where_rtts_do_not_last(restless):
    sweep = sweep_that_has_watched_b(restless)
    sweep.record("c", 90.0)
    assert sweep.ledger.pairs["c"].code == code_of(90.0) + SPIKE * restless


def test_a_spike_that_does_not_pass_is_believed():
    sweep = sweep_that_has_watched_b(restless=True)
    spikes = []
    # A rise takes two samples.
    for rtt_ms in 90.0, 80.0, 80.0, 70.0, 70.0, 20.0, 90.0, 90.0:
        sweep.record("c", rtt_ms)
        spikes.append(sweep.ledger.pairs["c"].code >= SPIKE)
    assert spikes == [True, True, True, False, False, False, False, True]
    for _ in range(6):
        sweep.record("c", None)
    assert sweep.ledger.pairs["c"].code == UNREACHABLE


def test_spikes_give_way_to_predictions_whose_intervals_still_allow_for_them():
    fleet, rng = fleet_of(seconds=30), np.random.default_rng(0)
    for _ in range(12):
        fleet.server.calibration._tests.clear()
        spiked = np.triu(rng.random(RTT_MS.shape) < 0.2)
        fleet.world = replace(fleet.world, rtt_ms=RTT_MS * (1 + 9 * (spiked | spiked.T)))
        fleet.run(20)
    answers, swept = fleet.answers(range(HOSTS)), ~(fleet.probed | fleet.probed.T) & APART
    assert (answers.rtt_ms > 5 * RTT_MS)[swept].mean() < 0.08
    assert fleet.server.calibration.accuracy.p90_error > 0.8


def test_one_pair_and_many_get_the_same_measurements():
    rng = np.random.default_rng(2)
    rtt_ms = np.where(
        rng.random(RTT_MS.shape) < 0.05, np.nan, RTT_MS * rng.uniform(1, 1.1, RTT_MS.shape)
    )
    fleet = fleet_of(rtt_ms, 70)
    memory, records = fleet.server.registry.memory, list(fleet.server.records.values())
    for two_way in (True, False):
        memory.two_way = two_way
        singly = [[(memory.recall(a, b) or [np.nan] * 3)[:3] for b in records] for a in records]
        together = np.array(memory.recall_all(records, records))
        assert np.isinf(together).any()
        np.testing.assert_allclose(np.transpose(singly, (2, 0, 1)), together, rtol=1e-9)
        block = memory.recall_all(records[3:20], records[10:])
        np.testing.assert_allclose(block, together[:, 3:20, 10:], rtol=1e-9)


def test_a_pair_that_is_asked_for_again_and_again_does_not_stop_the_sweep():
    sweep = Positioner("a", rng=np.random.default_rng(0), sweep=0.5).sweep
    sweep.assign([Assignment(str(n), n, "wide", None) for n in range(1, 30)])
    for _ in range(150):
        sweep.assign([Assignment("polled", 99, "asked", None)] * 2)
        sweep.record(sweep.next_peer(), 10.0)
    assert (sweep.ledger.measured, sweep.rota.wanted > 0) == (30, True)


def test_a_host_that_restarts_with_no_server_goes_on_sweeping_at_its_usual_pace():
    host = Positioner("a", rng=np.random.default_rng(0), sweep=0.5)
    host.sweep.restore(7, [(Assignment(str(n), n, "wide", None), 10.0, 0) for n in range(1, 60)])
    probed = []
    for _ in range(300):
        probed.append(name := host.next_peer())
        if name:
            host.probed(name, 10.0, None)
    assert (host.settled, host.sweep.incarnation) == (True, 7)
    assert len(set(probed[200:])) > 20

"""Whom one host probes, and what it makes of the samples, in virtual time."""

import math
from collections import Counter

import numpy as np
import pytest

from ncsd.agent.beacon import Beacon
from ncsd.mesh.identity import hashed
from ncsd.mesh.sample import Sample, Status
from tests.cores import Host, order


def names(prefix, count):
    return [f"{prefix}{n}" for n in range(count)]


def shares(probed):
    """By the first letter of the hosts' names."""
    return {key: n / len(probed) for key, n in Counter(name[0] for name in probed).items()}


@pytest.mark.parametrize("sweep", [0.2, 0.5, 0.9])
def test_at_rest_the_sweep_has_its_share_of_one_probe_a_second(sweep):
    host = Host(sweep=sweep).give(names("r", 32), "reference").give(names("s", 300))
    probed = host.run(1000).probed()
    assert len(probed) == pytest.approx(1000, rel=0.03)
    assert shares(probed)["s"] == pytest.approx(sweep, abs=0.02)


def test_targets_keep_their_gap_and_take_a_third_of_the_turns_at_most():
    host = Host().give(names("r", 32), "reference").give(names("s", 300))
    host.give(["db"], "target", gap_s=10).run(600)
    gaps = np.diff([at for at, name in host.probes if name == "db"])
    assert 10 <= gaps[1:].min() <= gaps.max() < 14
    host.give(names("t", 50), "target", gap_s=2).run(600)
    assert shares(host.probed(since=600))["t"] == pytest.approx(1 / 3, abs=0.03)


def test_a_pair_that_is_asked_for_again_and_again_does_not_stop_the_sweep():
    host = Host().give(names("s", 30))
    for _ in range(150):
        host.measurer.assign(order("polled", "asked"), host.now)
        host.run(1)
    assert [host.stated(name) for name in names("s", 30)] == pytest.approx([10] * 30)


def demand(host, name):
    peer = host.measurer.demand(order(name, "asked"), host.now)
    while peer.demand:
        host.run(0.01)


@pytest.mark.parametrize(("burst_s", "right_after_s"), [(0.2, 0), (0.5, 2), (3, 10)])
def test_a_queue_during_a_demand_is_soon_forgotten(burst_s, right_after_s):
    host = Host().give(names("s", 200)).run(1000)
    host.rtt_ms = lambda name: 110.0 if name == "s0" and host.now < 1000 + burst_s else 10.0
    demand(host, "s0")
    assert host.run(right_after_s).stated("s0") == pytest.approx(10)


@pytest.mark.parametrize(("rtt_ms", "probes"), [(10.3, 3), (4, 3), (110, 4), (None, 6)])
def test_a_demand_ends_with_the_rtt_as_it_is_now(rtt_ms, probes):
    host = Host().give(names("s", 200)).run(1000)
    host.rtt_ms = lambda name: rtt_ms if name == "s0" else 10.0
    demand(host, "s0")
    assert host.stated("s0") == pytest.approx(rtt_ms or math.inf)
    assert host.probed(since=1000).count("s0") == probes


def test_a_host_that_does_not_sweep_keeps_a_demanded_pair_for_a_while():
    host = Host(sweep=0.0)
    host.measurer.demand(order("other", "passing"), 0)
    assert host.run(100).stated("other") == pytest.approx(10)
    assert math.isnan(host.run(30).stated("other"))
    assert len(host.probes) == 3


def cut_off_from(dead):
    host = Host(lambda name: None if name in dead else 10.0)
    host.give([*names("s", 100), *dead]).run(3000)
    assert {host.stated(name) for name in dead} == {math.inf}
    return host


def test_unreachable_pairs_are_retried_ever_more_seldom():
    host = cut_off_from(set(names("d", 20)))
    assert 0 < shares(host.run(3000).probed(since=3000))["d"] < 0.05


def test_when_one_unreachable_pair_answers_the_others_are_tried_at_once():
    dead = set(names("d", 20))
    host, healed, unlucky = cut_off_from(dead), sorted(dead)[1:], [None]
    dead.intersection_update({"d0"})
    host.rtt_ms = lambda name: (
        None if name in dead else unlucky.pop() if name == "d7" and unlucky else 10.0
    )
    host.agent.reflect("d1", Beacon(hashed("d1")).to_bytes(), host.now)
    assert [host.run(2).stated(name) for name in healed].count(math.inf) <= 1
    assert host.run(15).stated("d7") == pytest.approx(10)
    assert host.run(60).probed(since=3000).count("d0") < 20


def test_a_probe_whose_time_is_spoilt_is_made_again():
    host = Host().give(["s"])
    host.answer = lambda name, _: Sample(name, host.now, Status.SPOILT)
    host.run(5)
    del host.answer
    assert host.run(5).stated("s") == pytest.approx(10)


def test_a_route_that_changes_is_searched_for_in_a_hurry_that_ends():
    host = Host(lambda name: 10.0 + int(name[1:])).give(names("s", 300)).run(2000)
    host.rtt_ms = lambda name: 10.0 + int(name[1:]) + 60 * (int(name[1:]) % 2)
    host.run(45)
    right = [host.stated(name) == pytest.approx(host.rtt_ms(name)) for name in names("s", 300)]
    assert np.mean(right) > 0.95
    assert host.agent.identity.incarnation == 7
    assert len(host.run(300).probed(since=2145)) == pytest.approx(200, rel=0.05)


def test_a_host_all_of_whose_rtts_rise_has_moved():
    host = Host().give(names("s", 100)).run(1000)
    before, host.rtt_ms = host.agent.identity.value, lambda _: 400.0
    assert host.run(10).agent.identity.value != before
    assert not any(host.stated(name) < 390 for name in names("s", 100))


def test_a_sample_that_was_under_way_when_its_peer_moved_is_not_of_the_new_place():
    host = Host().give(["s"]).run(10)
    host.measurer.meet("s", 5, None, 10.0)
    host.agent.take(Sample("s", 9.9, Status.ANSWERED, 10.0), 10.1)
    assert host.measurer.peers["s"].row.rtt_ms is None
    assert math.isnan(host.stated("s"))


def test_a_peer_that_names_another_identity_is_measured_afresh_but_not_filed_under_it():
    host = Host().give(["s"]).run(10)
    host.rtt_ms, own = lambda _: 50.0, host.agent.identity.value
    host.agent.reflect("s", Beacon(5).to_bytes(), host.now)
    assert math.isnan(host.stated("s"))
    assert host.run(1).stated("s") == pytest.approx(50)
    assert (host.measurer.table.read(own, 5), host.measurer.strangers) == (None, {"s"})
    host.measurer.meet("s", 5, None, host.now)
    assert host.run(1).measurer.table.read(own, 5).rtt_ms == pytest.approx(50)
    assert not host.measurer.strangers


def test_losses_at_a_hosts_old_address_do_not_count_at_its_new_one():
    host = Host().give(["s"]).run(10)
    host.rtt_ms, own = lambda _: None, host.agent.identity.value
    host.agent.reflect("s", Beacon(5).to_bytes(), host.now)
    assert host.run(20).stated("s") == math.inf
    host.measurer.meet("s", 5, "elsewhere", host.now)
    assert host.measurer.table.read(own, 5) is None


@pytest.mark.parametrize(("as_of", "heard"), [(0, True), (1, False)])
def test_another_hosts_rtt_counts_only_if_it_is_to_where_this_one_is(as_of, heard):
    agent = Host().agent
    own = agent.identity.value
    agent.reflect("b", Beacon(5, 21.0, 0, own + as_of).to_bytes(), 0.0)
    assert bool(agent.measurer.table.read(own, 5)) == heard
    agent.reflect("b", Beacon(6).to_bytes(), 0.0)
    assert not agent.measurer.table.read(own, 5)


def restarted(rtt_ms, stored=200):
    host = Host(rtt_ms)
    host.measurer.restore([(order(name), 10.0, -60.0) for name in names("s", stored)], 0.0)
    assert host.agent.identity.doubted
    return host


@pytest.mark.parametrize("stored", [1, 3, 200])
@pytest.mark.parametrize(("rtt_ms", "moved"), [(10.0, False), (400.0, True), (1.0, True)])
def test_a_restarted_host_finds_out_whether_it_has_moved(stored, rtt_ms, moved):
    identity = restarted(lambda _: rtt_ms, stored).run(3 if stored > 3 else 40).agent.identity
    assert (identity.incarnation != 7, identity.doubted) == (moved, False)


@pytest.mark.parametrize(("rtt_ms", "moved"), [(10.0, False), (400.0, True)])
def test_it_stays_in_doubt_while_the_network_is_not_up(rtt_ms, moved):
    host = restarted(lambda _: None if host.now < 300 else rtt_ms, stored=20)
    identity = host.run(299).agent.identity
    assert (identity.incarnation, identity.doubted) == (7, True)
    host.run(200)
    assert (identity.incarnation != 7, identity.doubted) == (moved, False)


def test_a_host_that_reaches_none_of_its_old_peers_but_new_ones_starts_afresh():
    host = restarted(lambda name: None if name[0] == "s" else 10.0, stored=20)
    assert host.give(names("new", 5)).run(100).agent.identity.incarnation != 7


def test_a_host_that_restarts_with_no_server_goes_on_sweeping_at_its_usual_pace():
    host = restarted(lambda _: 10.0, stored=60).run(300)
    assert len(host.probed(since=10)) == pytest.approx(290, rel=0.05)
    assert len(set(host.probed(since=200))) > 20


USUAL_MS = dict(zip(names("r", 32), np.geomspace(0.3, 300, 32).tolist(), strict=True))


@pytest.fixture
def noisy():
    """With 2% queueing, 2% loss, and one probe in 100 that takes five times as long."""
    rng, host = np.random.default_rng(0), Host(sweep=0.0).give(USUAL_MS, "reference")

    def rtt_ms(name):
        slow = (1 + rng.exponential(0.02)) * (5 if rng.random() < 0.01 else 1)
        return None if rng.random() < 0.02 else USUAL_MS[name] * host.factor(name) * slow

    host.factor, host.rtt_ms = lambda _: 1, rtt_ms
    return host.run(600)


def test_jitter_and_drift_are_no_route_change(noisy):
    noisy.factor = lambda _: 1 + (noisy.now - 600) / 40_000
    assert noisy.run(20_000).measurer.route_changes.count == 0


@pytest.mark.parametrize("factor", [0.6, 1.4])
def test_one_route_is_named_when_it_changes_and_when_it_flaps_back(noisy, factor):
    for count, changed in enumerate([factor, 1], 1):
        noisy.factor = lambda name, changed=changed: changed if name == "r20" else 1
        changes = noisy.run(100).measurer.route_changes.latest
        assert [[*change.shifts] for change in changes] == [["r20"]] * count


def test_a_change_of_every_route_is_one_change(noisy):
    noisy.factor = lambda _: 2
    (change,) = noisy.run(1000).measurer.route_changes.latest
    assert len(change.shifts) >= 5

"""The watcher's parts on a clock of the test's own, with reports that are made by hand."""

from itertools import permutations

import numpy as np
import pytest

from ncsd.agent.measurer import Measurer
from ncsd.agent.peer import Order
from ncsd.mesh.identity import Identity
from ncsd.mesh.sample import HELD, SENT, SHIFTED, Sample, SampleLog, Status, states_of
from ncsd.mesh.table import Table
from ncsd.mesh.timing import Timing
from ncsd.server import ServerSettings
from ncsd.server.queries import ServerQueries
from ncsd.server.registry import Registry
from ncsd.server.watch.journal import Journal
from ncsd.server.watch.problems import problems
from ncsd.server.watch.watcher import Watcher
from ncsd.store.base import Store
from ncsd.store.sqlite import SqliteStore
from ncsd.stored.server import Passage
from ncsd.wire.answers import NearestQuery
from ncsd.wire.fleet import Report
from tests.records import enrol, identity, samples_of
from tests.store.sharing import opened


class Server:
    def __init__(self):
        self.now = 1000.0
        self.registry = Registry(ServerSettings(), Store(), lambda: self.now)
        self.journal = Journal(self.registry.clock)
        self.watcher = Watcher(self.registry, self.journal, np.random.default_rng(0))

    def join(self, *names, **fields):
        for name in names:
            enrol(self.registry, name, **fields)
            self.registry.store.note(Passage(time=self.now, kind="host-joined", name=name))

    def remove(self, *names, silent=False):
        for name in names:
            self.registry.remove(name, silent=silent)

    def renew(self, name, outcomes=(), ago_s=0.0):
        self.registry.renew(name, Report(**samples_of(outcomes, ago_s)))

    def run(self, seconds, outcomes_of=lambda _: ()):
        for _ in range(seconds // 5):
            self.now += 5
            for name in self.registry.members:
                self.renew(name, outcomes_of(name))
            self.look()

    def look(self):
        self.watcher.tend()()
        self.watcher.adopt(leading=True)
        self.watcher.chronicle.tell_passages(leading=True)

    def told(self, prefix):
        return [e for e in self.journal.page(None, 1000).events if e.kind.startswith(prefix)]


def test_silent_hosts_are_counted_beyond_those_that_an_event_names():
    server, names = Server(), [f"h{n}" for n in range(600)]
    server.join(*names)
    server.run(10)
    server.remove(*names[:500], silent=True)
    server.run(10)
    assert server.watcher.chronicle.silent()[0] == 500
    server.join(*names[:500])
    server.run(10)
    assert server.watcher.chronicle.silent() == (0, [])


def test_a_hosts_own_passages_are_told_in_their_order():
    server = Server()
    server.join("a")
    server.run(10)
    server.join("b")
    server.remove("a")
    server.join("a")
    server.run(10)
    own = [event.kind for event in server.told("host") if "a" in event.hosts]
    assert own == ["host-joined", "host-left", "host-joined"]


def test_a_host_that_came_back_and_left_cleanly_is_not_silent():
    server = Server()
    server.join("a")
    server.remove("a", silent=True)
    server.run(10)
    server.join("a")
    server.remove("a")
    assert server.watcher.chronicle.silent() == (0, [])


async def test_a_cursor_misses_no_event_of_a_burst_on_another_server(tmp_path):
    leader, other, cursor, seen = Journal(), Journal(), None, []
    for number in range(120):
        leader.add("host-left", [], str(number))
    async with opened(SqliteStore(tmp_path)) as store:
        for _ in range(3):
            await leader.exchange(store)
            await other.exchange(store)
            page = other.page(cursor, 1000)
            cursor, seen = page.next, seen + [int(event.message) for event in page.events]
    assert seen == list(range(120))


def test_loss_is_not_thinned_by_probes_whose_targets_have_yet_to_renew():
    server = Server()
    server.join("a", "b")
    server.run(15)
    for name in "aba":
        server.now += 1
        server.renew(name, [("b", 1), ("b", 0)] * 10 * (name == "a"))
    probes = server.registry.recent_probes().probes()
    assert probes.quality(np.zeros_like(probes.source), 1).loss == [0.5]


@pytest.mark.parametrize("lossy", ["ab", "aa", "abc"], ids=["two zones", "one", "everywhere"])
def test_hosts_that_join_a_lossy_zone_are_part_of_its_loss(lossy):
    server = Server()

    def outcomes_of(name):
        for peer in server.registry.members.keys() - {name}:
            suffers = len(lossy) == 3 or {name[0], peer[0]} == set(lossy)
            yield from [(peer, 1)] * suffers + [(peer, 0)] * 2

    for numbers in range(4), range(4, 6):
        for zone in "abc":
            server.join(*(f"{zone}{n}" for n in numbers), tags=(f"zone={zone}",))
        server.run(75, outcomes_of)
    assert [event.kind for event in server.told("loss")] == ["loss-began"]
    (loss,) = server.watcher.losses.found
    assert len(loss.sides) == 6 * len(set(lossy))


def test_loss_ends_where_probes_are_few():
    server = Server()
    server.join("a", "b")
    server.run(45, lambda name: [("b", 1), ("b", 2), ("b", 0)] * (name == "a"))
    assert server.watcher.losses.found
    for _ in range(12):
        server.renew("a", [("b", 0)])
        server.run(30)
    assert [event.kind for event in server.told("loss")] == ["loss-began", "loss-ended"]


@pytest.mark.parametrize("failures", [0, 6], ids=["behind NAT", "cut off"])
def test_a_node_that_none_reaches_is_cut_off_only_if_its_own_probes_fail(failures):
    server, others = Server(), list("abcd")
    server.join("deaf", *others)
    own = [(other, failures) for other in others]
    theirs = [("deaf", 6), *((other, 0) for other in others)]
    server.run(45, lambda name: own if name == "deaf" else theirs)
    assert len(server.told("cut")) == bool(failures)


def test_a_restarted_server_knows_an_old_cut_by_its_rare_retries():
    server = Server()
    server.join(*"abcdwxyz")
    server.run(15)
    for name in "abcdwxyz":
        server.renew(name, [(peer, 6 * ((peer < "w") != (name < "w"))) for peer in "abcdwxyz"])
    server.run(5)
    (cut,) = server.watcher.cuts.found
    assert len(cut.sides) == 8


def test_a_second_cut_takes_in_none_of_the_first_and_heals_by_itself():
    server = Server()
    for zone in "abcd":
        server.join(*(f"{zone}{n}" for n in range(3)), tags=(f"zone={zone}",))
    for cuts in "ab ac ad", "ab ac ad cd", "ab ac ad":
        apart = [set(pair) for pair in cuts.split()]
        server.run(
            50,
            lambda name, apart=apart: [
                (peer, 6 * ({name[0], peer[0]} in apart)) for peer in server.registry.members
            ],
        )
    told = [(event.kind, event.host_count) for event in server.told("cut")]
    assert told == [("cut-began", 12), ("cut-began", 6), ("cut-healed", 6)]


def test_a_cut_that_heals_inside_another_leaves_no_loss_behind():
    server = Server()
    for zone in "abcd":
        server.join(*(f"{zone}{n}" for n in range(3)), tags=(f"zone={zone}",))
    for seconds, failures in (40, 0), (15, 3), (60, 0):
        lost = {"ab": 6, "ac": 6, "ad": 6, "cd": failures}
        server.run(
            seconds,
            lambda name, lost=lost: [
                (peer, lost.get("".join(sorted(name[0] + peer[0])), 0))
                for peer in server.registry.members
            ],
        )
    assert not server.told("loss")


def test_runs_of_losses_at_a_very_lossy_host_are_no_cut():
    server, names = Server(), [f"h{n}" for n in range(80)]
    server.join(*names)

    def outcomes_of(name):
        if name == "h0":
            return [(peer, failures) for peer in names[1:9] for failures in (1, 0)]
        return [(peer, 0) for peer in names[1:]]

    server.run(30, outcomes_of)
    for name in names[1:4]:
        server.renew("h0", [(name, failures) for failures in range(1, 6)])
    for name in names[4:7]:
        server.renew(name, [("h0", failures) for failures in range(1, 6)])
    server.run(5)
    assert not server.watcher.cuts.found


def test_a_cut_that_is_already_healing_is_not_told_by_its_remains():
    server = Server()
    server.join(*"abcdwxyz")
    server.run(15)
    for seconds, one, other in (10, "abcd", "wxyz"), (10, "ab", "wx"), (20, "", ""):
        apart = {pair for a in one for b in other for pair in (a + b, b + a)}
        server.run(seconds, lambda a, apart=apart: [(b, 6 * (a + b in apart)) for b in "abcdwxyz"])
    assert not server.told("cut")


async def test_nearest_looks_past_a_whole_shortlist_of_suspect_hosts():
    server, many = Server(), [f"h{n}" for n in range(120)]
    server.join("a", *many, place=0)
    server.join("far", place=1)
    failing = dict.fromkeys(many, ("a",)) | {"a": many}
    server.run(20, lambda name: [(peer, 6) for peer in failing.get(name, ())])
    (cut,) = server.registry.memory.cuts
    cut.with_targets.pop("far", None)
    server.join("later", place=2)
    found = await ServerQueries(server.registry, None, None).nearest(NearestQuery(from_="a", k=3))
    assert [each.suspect for each in found.hosts] == [False, False, True]


def test_a_cut_is_a_problem_while_a_look_is_changing_its_sides():
    server = Server()
    server.join(*"abcd")
    server.run(30, lambda name: [(peer, 6 * ((peer == "a") != (name == "a"))) for peer in "abcd"])
    (cut,) = server.registry.memory.cuts
    cut.sides = {"b": 1, "c": 0, "d": 0}
    assert [each.code for each in problems(server.registry, server.watcher)] == ["cut"]


@pytest.mark.parametrize("slow", [1, 2, 8])
def test_a_references_slow_first_samples_are_no_shift(slow):
    own, rng = Identity("a", b"", 0), np.random.default_rng(0)
    host = Measurer(own, Table(0), Timing(), 0.0, rng, 0.0)
    host.order(Order("b", 1, "reference"), 0.0)
    for at, rtt_ms in enumerate([2.0] * slow + [0.1] * 8):
        host.take(Sample("b", at, Status.ANSWERED, rtt_ms), at)
    _, _, effects = states_of(host.log.recent(0.0))
    assert (effects == SHIFTED).sum() == (slow == 8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hosts", [1, 2, 6])
def test_no_forged_samples_stop_the_watcher(hosts):
    server, rng = Server(), np.random.default_rng(hosts)
    names = [f"h{n}" for n in range(hosts)]
    codes = [0, 0, 0, 0, 1, 2, 20000, 21000, 65535]
    states = [0x00, 0x10, 0x20, 0x20, 0x01, 0x02, 0x12, 0x62, 0x62, 0x62, 0x0F, 0xF0, 0xFF]
    for _ in range(45):
        server.now += 5
        for name in names:
            if name not in server.registry.members:
                server.join(name, tags=tuple(rng.choice(["z=", "z=1", "=", "z=(other)", "x"], 2)))
            log = np.frombuffer(rng.bytes(SENT.itemsize * rng.integers(40)), SENT).copy()
            log["peer"] = rng.choice(np.array([0, *map(identity, names)], np.uint64), len(log))
            log["rtt"], log["known"], log["ago"] = rng.choice(rng.choice(codes, 3), (3, len(log)))
            log["state"] = rng.choice(rng.choice(states, 3), len(log))
            server.registry.renew(name, Report(samples=log.tobytes(), first=rng.integers(2**31)))
        server.remove(*(name for name in names if rng.random() < 0.03))
        server.look()
        for fault in (*server.watcher.cuts.found, *server.watcher.losses.found):
            assert fault.message
            assert len(set(fault.sides.values())) > 1


def test_answers_that_are_reported_after_a_cuts_first_losses_keep_no_host_out_of_it():
    server, east, west = Server(), ["e0", "e1", "e2", "e3"], ["w0", "w1", "w2", "w3"]
    server.join(*east, *west, *"abcdefgh")
    server.run(20)

    def lost(count):
        return lambda name: [
            (peer, count)
            for ours, theirs in ((east[1:], west), (west, east[1:]))
            for peer in theirs * (name in ours)
        ]

    server.run(5, lost(1))
    server.now += 2
    server.renew("e0", [(peer, 0) for peer in (*west, "e1")])  # from just before the cut
    for count in range(2, 6):
        server.run(5, lost(count))
    for count in 1, 2:
        server.run(5, lambda name, n=count: [("w1", n)] * (name == "e0"))
    records = server.registry.directory.records
    assert server.registry.memory.is_suspect(records["e0"], records["w0"])


def test_a_pair_that_fails_one_way_only_has_no_loss():
    server = Server()
    server.join("a", "b")
    server.run(20)
    for count in range(1, 6):
        server.run(5, lambda name, n=count: [("b", n)] if name == "a" else [("a", 0)])
    probes = server.registry.recent_probes().probes()
    assert probes.quality(np.zeros(len(probes.source), int), 1).loss.tolist() == [0]


@pytest.mark.parametrize("tried_back", [True, False])
def test_a_host_that_cannot_be_probed_is_no_cut_though_one_of_its_pairs_is_dead(tried_back):
    server, others = Server(), [f"h{n}" for n in range(19)]
    server.join("deaf", *others)
    server.run(20)
    for turn in range(1, 14):
        back = [(name, 0) for name in others[1:]] * (tried_back and turn == 2)
        own = [("h0", turn), *back]
        server.run(5, lambda name, n=turn, own=own: own if name == "deaf" else [("deaf", n)])
        assert not server.registry.memory.cuts


def test_hosts_whose_names_have_one_crc_each_show_their_own_loss():
    server, names = Server(), ["a", "plumless", "buckeroo"]
    server.join(*names)
    server.run(15)
    outcomes = [("plumless", 1), ("plumless", 0), ("buckeroo", 0)]
    server.run(30, lambda name: outcomes * (name == "a"))
    probes = server.registry.recent_probes().probes()
    loss = dict(zip(probes.names, probes.quality(probes.target, 3).loss, strict=True))
    assert (loss["plumless"], loss["buckeroo"]) == (0.5, 0)


def ages_s(server):
    return server.registry.recent_probes().probes().age_s.tolist()


def test_samples_are_dated_by_when_they_were_sent():
    server = Server()
    server.join("a", "b")
    server.run(60)
    server.renew("a", [("b", 0)], ago_s=12)
    server.registry.renew("a", Report(**samples_of([("b", 0)], ago_s=3)), late_s=30)
    assert ages_s(server) == [33, 12]


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
def test_a_sample_that_is_sent_again_counts_once(order):
    """No reply comes, as from a paused server, which then takes the reports in any order."""
    server, log, reports = Server(), SampleLog(7), []
    server.join("a", "b")
    for _ in order:
        log.add(identity("b"), Sample("b", server.now, Status.ANSWERED, 10.0), 10.0, HELD)
        server.now += 5
        first, samples = log.report(server.now)
        reports.append((Report(samples=samples, first=first), server.now))
    for report, made_at in map(reports.__getitem__, order):
        server.registry.renew("a", report, server.now - made_at)
    assert ages_s(server) == [15, 10, 5]


def test_a_late_heartbeat_excuses_only_the_losses_since_the_one_before():
    server = Server()
    server.join("a", "b")
    for gap_s in 5, 5, 5, 12:
        server.now += gap_s
        server.renew("a", [("b", 1), ("b", 0)], ago_s=2)
        server.renew("b")
    probes = server.registry.recent_probes().probes()
    assert probes.age_s[probes.failures > 0].round().tolist() == [24, 19, 14]

"""The spelling of names, the catalogue, and the sharing of askers."""

import random
import re
from collections import Counter
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ncsd.dns.addresses import hosts_of
from ncsd.dns.catalogue import Catalogue
from ncsd.dns.names import Subject
from ncsd.dns.sharing import Choice, Chooser, Wanted
from ncsd.service.directory import Directory
from ncsd.service.records import Record
from ncsd.wire.answers import Distance, Nearest
from ncsd.wire.base import is_name
from tests.records import record

BRANCHES = st.sampled_from(["host", "nearest"])
PIECES = st.sampled_from([*"._=aZ3-: é", "__", "__3a", "__.", "x" * 59])
TEXTS = (st.lists(PIECES, max_size=10).map("".join) | st.text(max_size=30)).filter(is_name)


@pytest.mark.parametrize(
    ("branch", "text", "spelt"),
    [
        ("host", "web-1", "web-1"),
        ("host", "my_db.example.com", "my_db.example.com"),
        ("host", "gcp:eu", "gcp__3aeu"),
        ("host", "zürich", "z__c3__bcrich"),
        ("host", "a" * 70, "a" * 61 + "__." + "a" * 9),
        ("nearest", "role=db", "db.role"),
        ("nearest", "version=1.2", "1.2.version"),
        ("nearest", "k8s.io/zone=a", "a.k8s__2eio__2fzone"),
        ("nearest", "cache", "cache"),
    ],
)
def test_names_are_spelt_as_the_manual_says(branch, text, spelt):
    assert b".".join(Subject(branch, text).labels()).decode() == spelt


@settings(max_examples=150)
@given(BRANCHES, TEXTS)
@example("nearest", "=.")
def test_every_name_has_a_spelling_that_reads_back_in_any_case(branch, text):
    subject = Subject(branch, text)
    exact, plain = subject.labels(keep_case=True), subject.labels()
    assert all(re.fullmatch(rb"[\w-]{1,63}", label) for label in exact + plain)
    assert Subject.read(branch, [label.upper() for label in exact]) == subject
    assert Subject.read(branch, plain).folded() == subject.folded()


@given(BRANCHES, st.lists(st.binary(min_size=1) | PIECES.map(str.encode), min_size=1, max_size=5))
def test_any_labels_can_be_read(branch, labels):
    upper = [label.upper() for label in labels]
    assert Subject.read(branch, labels) == Subject.read(branch, upper)


def test_an_address_may_be_a_name_and_have_no_port():
    given_as = "db.example", "db.example:5432", "192.0.2.1", "2001:db8::1", "[2001:db8::1]:7", None
    assert hosts_of(*given_as) == ["db.example"] * 2 + ["192.0.2.1"] + ["2001:db8::1"] * 2


async def test_the_catalogue_follows_the_directory():
    catalogue = Catalogue(directory := Directory())
    ip, site = ip_address("127.0.5.9"), ip_network("127.0.5.0/24")
    directory.put(Record(record("Web.eu", 0, address="127.0.5.8:1", tags=("Role=DB",)), 0))
    directory.put(Record(record("far", 1, address="127.0.5.200:1"), 0))
    directory.put(Record(record("waiting", address="127.0.5.9:1"), 0))
    await catalogue.update()
    assert catalogue.exact(Subject("host", "web.eu")) == "Web.eu"
    assert catalogue.exact(Subject("nearest", "role=db")) == "Role=DB"
    assert catalogue.is_parent(Subject("host", "eu"))
    assert catalogue.is_parent(Subject("nearest", "role"))
    assert catalogue.closest(ip, site) == ("Web.eu", False)

    directory.remove("Web.eu")
    directory.put(Record(record("far", 1, address="127.0.6.1:1"), 0))
    await catalogue.update()
    assert catalogue.exact(Subject("host", "web.eu")) is None
    assert not catalogue.is_parent(Subject("host", "eu"))
    assert not catalogue.is_parent(Subject("nearest", "role"))
    assert catalogue.closest(ip, site) == ("waiting", True)
    assert catalogue.closest(ip_address("127.0.7.1"), ip_network("127.0.7.0/24")) is None
    assert catalogue.closest(ip_address("127.0.6.1"), ip_network("127.0.6.0/24")) == ("far", True)


async def choose(chooser, rtts_ms, suspect=(), tags=()):
    async def nearest(query):
        ranked = sorted(rtts_ms, key=lambda name: rtts_ms[name] or 1e9)[: query.k]
        rest = {"low_ms": 0, "high_ms": 0, "source": "measured", "model": None, "age_s": 0}
        return Nearest(
            hosts=[
                Distance(from_="me", to=n, rtt_ms=rtts_ms[n], suspect=n in suspect, **rest)
                for n in ranked
            ]
        )

    return await chooser.choose(
        nearest, Record(record("me", tags=tags), 0), Wanted("role=web", None)
    )


async def test_unreachable_and_suspect_hosts_are_skipped():
    rtts_ms = {"cut": 1.0, "dead": None, "near": 10.0, "twin": 10.5, "far": 14.0}
    assert await choose(Chooser(), rtts_ms, {"cut"}) == Choice(("near", "twin"), ("far",))


async def test_a_replica_keeps_its_own_queries_and_shares_its_neighbours():
    choice = await choose(Chooser(), {"rack": 0.6, "far": 9.0}, tags=("role=web",))
    assert choice.order_for("me") == ["me", "rack", "far"]
    assert {choice.order_for(f"asker-{n}")[0] for n in range(20)} == {"me", "rack"}


async def test_noise_moves_no_asker_and_a_departure_only_its_own():
    """One host is on the very edge of the equals, and they are more than a first query lists."""
    rng, chooser, askers = random.Random(1), Chooser(), [f"asker-{n}" for n in range(400)]
    true_ms = {f"web-{n}": 20.0 for n in range(39)} | {"edge": 21.9, "far": 30.0}

    async def picks():
        choice = await choose(
            chooser, {n: ms * rng.uniform(0.98, 1.02) for n, ms in true_ms.items()}
        )
        return [choice.order_for(asker)[0] for asker in askers]

    rounds = [await picks() for _ in range(16)]
    assert all(each == rounds[-1] for each in rounds[6:])
    shares = Counter(rounds[-1])
    assert set(shares) == set(true_ms) - {"far"}
    assert max(shares.values()) < 25
    del true_ms["web-0"]
    moved = [old for old, new in zip(rounds[-1], await picks(), strict=True) if old != new]
    assert moved == ["web-0"] * shares["web-0"]

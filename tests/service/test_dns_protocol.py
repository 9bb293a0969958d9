"""A server's DNS as dig sees it."""

import re
from collections import Counter

import dns.asyncquery
import dns.edns
import dns.message
import dns.rrset

from ncsd.dns.zone import Zone
from tests.fleets import free_port
from tests.records import register
from tests.resolvers import dig, dnsmasq, values
from tests.service.dns_cases import WEB, counts, served

SOA = [["ncsd.", "5", "IN", "SOA", "ncsd.", "nobody.invalid.", "1", "3600", "600", "86400", "5"]]
LONG = [f"{letter * 60}.{letter * 60}" for letter in "vwxyz"]


async def test_dig_gets_the_nearest_host_in_every_way_of_asking():
    async with served() as (_, port):
        for flags in ["+notcp"], ["+tcp"], ["+noedns"], ["+dnssec", "+padding=128"]:
            reply = await dig(port, "-b", "127.0.1.1", "WeB.ROLE.nearest.Ncsd", *flags)
            assert reply.section("ANSWER") == [
                ["WeB.ROLE.nearest.Ncsd.", "5", "IN", "A", "127.0.9.1"]
            ]
            assert reply.flags == {"qr", "aa", "rd"}
            assert ("EDNS" in reply.text) == (flags != ["+noedns"])
        assert (await dig(port, "-b", "127.0.1.1", WEB, "AAAA")).values == ["::1"]
        assert (await dig(port, "-b", "127.0.1.1", WEB, "ANY")).values == ["127.0.9.1"]
        reply = await dig(port, "-b", "127.0.1.1", WEB, "SRV")
        targets = ["a.host.ncsd.", "B__3a2.host.ncsd.", "c.example.host.ncsd."]
        assert reply.values == [f"{n} 0 {(80, 81, 0)[n]} {targets[n]}" for n in range(3)]
        assert len(reply.section("ADDITIONAL")) == 4
        for name, *_, kind, address in reply.section("ADDITIONAL"):
            assert await values(port, name, kind) == [address]
        assert await values(port, "b:2.host.ncsd") == ["127.0.9.2"]
        assert await values(port, "x.nearest.ncsd") == ["127.0.9.3"]


async def test_negative_answers_and_refusals():
    async with served() as (_, port):
        assert (await dig(port, "ncsd", "SOA")).section("ANSWER") == SOA
        reply = await dig(port, "ncsd", "NS")
        assert reply.values == ["ns.ncsd."]
        assert reply.section("ADDITIONAL") == [["ns.ncsd.", "5", "IN", "A", "127.0.0.1"]]
        assert [await values(port, "ns.ncsd", kind) for kind in ("A", "AAAA")] == [
            ["127.0.0.1"],
            [],
        ]
        empty = ["ncsd", "host.ncsd", "nearest.ncsd", "role.nearest.ncsd", "example.host.ncsd"]
        empty += ["west.host.ncsd AAAA", "a.host.ncsd SRV", f"{WEB} TXT", "y.nearest.ncsd"]
        absent = ["x.ncsd", "z.host.ncsd", "z.a.host.ncsd", "z.role.nearest.ncsd", "z.nearest.ncsd"]
        for question in empty + absent:
            reply = await dig(port, "-b", "127.0.1.1", *question.split())
            assert reply.status == ("NOERROR" if question in empty else "NXDOMAIN"), question
            assert (reply.values, reply.section("AUTHORITY"), "aa" in reply.flags) == (
                [],
                SOA,
                True,
            )
        for question, status in {
            "example.com": "REFUSED",
            ". NS": "REFUSED",
            "a.host.ncsd.example": "REFUSED",
            "ncsd CH TXT": "REFUSED",
            "ncsd +opcode=update": "NOTIMP",
            "ncsd +edns=1 +noednsnegotiation": "BADVERS",
            "ncsd +header-only": "FORMERR",
        }.items():
            reply = await dig(port, *question.split())
            assert (reply.status, reply.flags & {"aa", "ra"}) == (status, set()), question
        assert await values(port, "ncsd", "AXFR") == "REFUSED"


async def test_every_error_has_an_opt_record_if_the_query_had_one(monkeypatch):
    async def ask(query):
        reply = await dns.asyncquery.udp(query, "127.0.0.1", timeout=10, port=port)
        assert reply.question == query.question
        return reply.rcode().name, reply.edns

    def with_subnet(data, version=0):
        options = [dns.edns.GenericOption(dns.edns.OptionType.ECS, data)]
        return dns.message.make_query(WEB, "A", use_edns=version, options=options)

    async with served() as (_, port):
        # An unknown family, too long a prefix, too few bytes, and nothing.
        for subnet in "00031800010203", "000121000102030405", "0001180001", "":
            assert await ask(with_subnet(bytes.fromhex(subnet))) == ("FORMERR", 0)
        assert await ask(with_subnet(b"", version=1)) == ("BADVERS", 0)
        for edns in -1, 0:
            crowded = dns.message.make_query(WEB, "A", use_edns=edns)
            crowded.answer = [dns.rrset.from_text(f"{n}.", 0, "IN", "TXT", "x") for n in range(5)]
            assert await ask(crowded) == ("FORMERR", edns)
        monkeypatch.setattr(Zone, "respond", None)  # as a bug would have it
        assert await ask(dns.message.make_query(WEB, "A", use_edns=0)) == ("SERVFAIL", 0)


async def test_the_server_finds_the_asker_by_subnet_then_by_source():
    async with served() as (fleet, port):
        reply = await dig(port, "-b", "127.0.2.1", WEB, "+subnet=127.0.1.0/24")
        assert (reply.values, "127.0.1.0/24/24" in reply.text) == (["127.0.9.1"], True)
        assert "127.0.1.0/24/0" in (await dig(port, "a.host.ncsd", "+subnet=127.0.1.0/24")).text
        for subnet in "0", "127.77.0.0/24":
            reply = await dig(port, "-b", "127.0.1.77", WEB, f"+subnet={subnet}")
            assert reply.values == ["127.0.9.1"]
        assert await values(port, WEB, subnet="127.0.9.2/32") == ["127.0.9.2"]
        assert await values(port, WEB, "AAAA", subnet="::1/128") == ["::1"]

        site = [f"127.0.2.{n}/32" for n in range(1, 41)]
        picks = [(await values(port, WEB, subnet=asker))[0] for asker in site]
        assert set(picks) == {"127.0.9.2", "127.0.9.3"}
        assert min(Counter(picks).values()) >= 10
        ranked = [await values(port, WEB, "SRV", subnet=asker) for asker in site]
        assert ["B__3a2" in each[0] for each in ranked] == [p == "127.0.9.2" for p in picks]
        assert (await counts(fleet))["unknown_askers_total"] == 0

        forwarder, flags = free_port(), (f"--server=/ncsd/127.0.0.1#{port}", "--add-subnet=32,128")
        async with dnsmasq("127.0.0.1", forwarder, *flags):
            assert (await dig(forwarder, "-b", "127.0.1.1", WEB)).values == ["127.0.9.1"]
            assert (await dig(forwarder, "-b", "127.0.2.1", WEB)).values == picks[:1]


async def test_unknown_askers_are_spread_over_the_hosts_that_landmarks_reach():
    async with served() as (fleet, port):
        await register(fleet.url, "mark", 9, {"dead": None}, address="127.0.3.1:9", landmark=True)
        picks = {(await values(port, WEB, subnet=f"127.77.{n}.0/24"))[0] for n in range(30)}
        assert picks == {"127.0.9.1", "127.0.9.2", "127.0.9.3"}
        assert (await counts(fleet))["unknown_askers_total"] == 30


async def test_a_long_answer_is_truncated_and_whole_over_tcp():
    async with served() as (fleet, port):
        for place, name in enumerate(LONG):
            await register(fleet.url, name, 10 + place, tags=("long",))
        question = "long.nearest.ncsd", "SRV"
        assert "tc" in (await dig(port, *question, "+noedns", "+ignore")).flags
        assert "tc" in (await dig(port, *question, "+bufsize=600", "+ignore")).flags
        for flag in "+noedns", "+bufsize=4096":
            reply = await dig(port, *question, flag)
            assert (len(reply.values), "(TCP)" in reply.text) == (5, flag == "+noedns")
        assert int(re.search(r"rcvd: (\d+)", reply.text)[1]) <= 1232


async def test_hosts_with_awkward_names_and_addresses():
    async with served() as (fleet, port):
        for place, name in enumerate(("Twin", "twin", "é" * 100)):
            fields = {"address": f"127.0.8.{1 + place}:9", "tags": ("odd", "port=99999")}
            await register(fleet.url, name, 10 + place, **fields)
        targets = {each.split(" ", 2)[2] for each in await values(port, "odd.nearest.ncsd", "SRV")}
        assert targets == {"0 __54win.host.ncsd.", "0 twin.host.ncsd."}
        assert await values(port, "__54win.host.ncsd") == ["127.0.8.1"]
        assert await values(port, "TWIN.host.ncsd") == ["127.0.8.2"]

        await register(fleet.url, "named", 20, address="localhost:9", tags=("named",))
        assert await values(port, "named.host.ncsd") == ["127.0.0.1"]
        assert await values(port, "named.nearest.ncsd") == ["127.0.0.1"]


async def test_hosts_with_no_position_are_answered_for_by_their_measurements():
    async with served() as (fleet, port):
        await register(fleet.url, "isle-2", address="127.0.8.2:9", tags=("role=web", "Isle=x"))
        await register(fleet.url, "isle-1", None, {"isle-2": 1}, address="127.0.7.1:9")
        for name in WEB, "x.isle.nearest.ncsd":
            assert await values(port, name, subnet="127.0.7.1/32") == ["127.0.8.2"]
        assert await values(port, "x.isle.nearest.ncsd", subnet="127.0.1.1/32") == []
        assert await values(port, "isle.nearest.ncsd") == []
        # It has measured no host with this tag, so it is as good as an unknown asker.
        assert await values(port, "x.nearest.ncsd", subnet="127.0.7.1/32") == ["127.0.9.3"]
        assert await values(port, WEB, subnet="127.0.8.2/32") == ["127.0.8.2"]

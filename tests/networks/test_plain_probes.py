"""Probes of a bare kernel, and of a plain STAMP reflector, in namespaces of the test's own."""

import asyncio
import os
import socket
import subprocess
from pathlib import Path

import pytest

from ncsd.probing import plain
from ncsd.wire.addresses import Address
from tests.support import program

NOBODY = 65534


def allow_ping(machine, groups):
    with machine.space.inside():
        Path("/proc/sys/net/ipv4/ping_group_range").write_text(groups)


async def access():
    return [plain.icmp_access(family) for family in (socket.AF_INET, socket.AF_INET6)]


@pytest.mark.parametrize(("kind", "groups"), [("ping", "0 0"), ("raw", "1 0")])
async def test_a_kernel_answers_echoes_until_its_firewall_rejects_them(
    network, monkeypatch, kind, groups
):
    near, far = network.machine("46"), network.machine("46")
    allow_ping(near, groups)
    assert await near.run(access()) == [kind, kind]
    for host in far.v4, far.v6:
        assert 0 < await near.run(plain.probe_once("icmp", Address(host, 0))) < 4000
    # The error quotes the request, payload and all, and must not pass for its reply.
    far.filter("input", "icmp type echo-request reject", "icmpv6 type echo-request reject")
    monkeypatch.setattr(plain, "PROBE_TIMEOUT_S", 0.2)
    for host in far.v4, far.v6:
        assert await near.run(plain.probe_once("icmp", Address(host, 0))) is None


async def test_a_process_with_neither_right_knows_it(network):
    allow_ping(machine := network.machine("46"), "1 0")
    # The user changes for every thread, so the machine's must be in its namespace by then.
    assert await machine.run(access()) == ["raw", "raw"]
    os.seteuid(NOBODY)
    try:
        assert await machine.run(access()) == ["none", "none"]
    finally:
        os.seteuid(0)


async def test_plain_stamp_needs_no_token(network):
    near, far = network.machine("46"), network.machine("46")
    await far.node("reflector", server="127.0.0.1")
    for host in far.v4, far.v6:
        assert 0 < await near.run(plain.probe_once("stamp", Address(host, 7401))) < 4000


async def test_a_silent_port_is_sent_one_packet_for_each_probe(network):
    near, far = network.machine(), network.machine()
    far.filter("input", "tcp dport 443 counter drop")
    assert await near.run(plain.probe_once("tcp", Address(far.v4, 443))) is None
    await asyncio.sleep(0.4)
    with far.space.inside():
        rules = subprocess.check_output([program("nft"), "list", "ruleset"], text=True)  # noqa: ASYNC221
    assert "counter packets 1 " in rules

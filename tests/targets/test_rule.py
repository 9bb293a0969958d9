"""Which addresses may be probed. These call the checks alone, and send nothing."""

import pytest

from ncsd import InputError
from ncsd.server import ServerSettings
from ncsd.server.targets.resolver import TargetResolver
from ncsd.wire.codec import checked
from ncsd.wire.target_rule import check_probeable, read_networks
from ncsd.wire.targets import TargetRequest

EVERYWHERE = read_networks(["0.0.0.0/0", "::/0"])
SOME = read_networks(["10.1.0.0/16", "fd77::/48"])


@pytest.mark.parametrize(
    "host",
    [
        *("169.254.169.254", "100.100.100.200", "fd00:ec2::254", "fe80::1", "fd77::1%eth0"),
        *("224.0.0.1", "ff02::1", "255.255.255.255", "240.0.0.1", "0.0.0.0", "0.1.2.3", "::"),
        *("::ffff:169.254.169.254", "64:ff9b::a9fe:a9fe", "2002:a9fe:a9fe::1"),
        *("localhost", "0x0a.1.0.1", "167837697", ""),
    ],
)
def test_no_network_allows_what_peers_may_not_advertise_or_what_is_no_ip_address(host):
    with pytest.raises(InputError, match=r"never contacts|not a plain IP"):
        check_probeable(host, EVERYWHERE)


@pytest.mark.parametrize("host", ["10.1.0.0", "10.1.255.255", "::ffff:10.1.2.3", "fd77::9"])
def test_an_address_needs_a_network_and_by_default_there_is_none(host):
    check_probeable(host, SOME)
    with pytest.raises(InputError, match="in no --target-network"):
        check_probeable(host, read_networks(ServerSettings().target_networks))


@pytest.mark.parametrize("host", ["10.0.255.255", "10.2.0.0", "127.0.0.1", "::1", "fd77:0:1::"])
def test_an_address_beside_the_networks_is_refused(host):
    with pytest.raises(InputError, match="in no --target-network"):
        check_probeable(host, SOME)


def test_an_ipv6_network_does_not_open_ipv4_through_mapped_addresses():
    with pytest.raises(InputError, match="in no --target-network"):
        check_probeable("::ffff:10.1.2.3", read_networks(["::/0"]))


def test_of_a_names_addresses_only_the_allowed_ones_are_kept():
    allowed = TargetResolver(SOME).allowed
    found = allowed(["10.0.0.1", "fd77::1", "10.1.0.8", "10.1.0.7"])
    assert found == ["10.1.0.7", "10.1.0.8", "fd77::1"]
    with pytest.raises(InputError):
        allowed(["10.2.0.1"])


@pytest.mark.parametrize("texts", [["10.1.2.3/8"], ["lan"], [""], ["10.0.0.0/8"] * 65])
def test_bad_networks_are_refused(texts):
    with pytest.raises(InputError, match="--target-network"):
        ServerSettings(target_networks=tuple(texts))


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"address": "db"}, ("icmp", ("db", 0))),
        ({"address": "fd77::1"}, ("icmp", ("fd77::1", 0))),
        ({"address": " [fd77::1]:443"}, ("tcp", ("fd77::1", 443))),
        ({"address": "db", "probe": "stamp"}, ("stamp", ("db", 862))),
        ({"address": "db", "probe": "tcp"}, "needs a port"),
        ({"address": "db:1", "probe": "icmp"}, "no ports"),
        ({"address": "10.1.0.0/24"}, "not an address"),
        ({"address": "db", "ttl": 5}, "'ttl'"),
        ({"address": "db", "ttl_s": 0}, "'ttl_s'"),
    ],
)
def test_a_request_names_one_endpoint(fields, expected):
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            checked(TargetRequest, fields)
    else:
        assert checked(TargetRequest, fields).endpoint() == expected

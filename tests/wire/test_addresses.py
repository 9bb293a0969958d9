"""The address rules, on the check alone: nothing is sent."""

import pytest

from ncsd import InputError
from ncsd.wire.addresses import Address, base_url, check_contactable, is_loopback, parse_advertised


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("10.0.0.1:80", ("10.0.0.1", 80)),
        ("db-1.example.", ("db-1.example.", 7401)),
        ("compose_node_1:9", ("compose_node_1", 9)),
        ("[2001:db8::1]:5", ("2001:db8::1", 5)),
        ("[::1]", ("::1", 7401)),
        ("2001:db8::1", ("2001:db8::1", 7401)),
    ],
)
def test_forms(text, expected):
    assert Address.parse(text, 7401) == expected
    assert Address.parse(str(Address(*expected))) == expected


@pytest.mark.parametrize(
    "text",
    ["", "a:", "a:x", "a:65536", "a:-1", "a b:1", "u@h:1", "h/p:1", "a\n:1", "[fe80::1%e]:1"],
)
def test_malformed(text):
    with pytest.raises(InputError):
        Address.parse(text, 7401)


@pytest.mark.parametrize(
    "host",
    [
        *("169.254.169.254", "fe80::1", "::ffff:169.254.169.254", "64:ff9b::a9fe:a9fe"),
        *("2002:a9fe:a9fe::1", "fd00:ec2::254", "100.100.100.200", "224.0.0.1", "ff02::1"),
        *("::ffff:239.1.1.1", "255.255.255.255", "0.0.0.0", "0.1.2.3", "::"),
    ],
)
def test_never_contacted(host):
    with pytest.raises(InputError, match="never contacts"):
        check_contactable(Address(host, 80))


@pytest.mark.parametrize("host", ["127.0.0.1", "::1", "10.1.2.3", "fd12::1", "192.0.2.1", "a.b"])
def test_ordinary_addresses_pass_unless_portless(host):
    check_contactable(Address(host, 7401))
    with pytest.raises(InputError, match="portless"):
        check_contactable(Address(host, 0))


def test_loopback():
    assert all(map(is_loopback, ["127.9.9.9", "::1", "::ffff:127.0.0.1", "LocalHost"]))
    assert not any(map(is_loopback, ["0.0.0.0", "::", "10.0.0.1", "localhost.example"]))


def test_urls():
    assert base_url("server") == "http://server:7400"
    assert base_url("https://[::1]:9/ncsd/") == "https://[::1]:9/ncsd"
    for text in ("ftp://a", "http://", "http://a:x", "http://a/?b", "http://[", "http://u:pw@a"):
        with pytest.raises(InputError, match="URL") as refusal:
            base_url(text)
        assert "pw" not in str(refusal.value)


def test_a_node_advertises_at_most_one_address_of_each_family():
    assert parse_advertised("10.0.0.1, [fd00::1]:9", 7) == (("10.0.0.1", 7), ("fd00::1", 9))
    for text in ("10.0.0.1,10.0.0.2", "a,b,c", "a,", "10.0.0.1,[::ffff:10.0.0.2]"):
        with pytest.raises(InputError, match="address"):
            parse_advertised(text, 7)

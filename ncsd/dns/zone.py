"""The zone ``ncsd``: the response to each query."""

import asyncio
import re
from collections.abc import Sequence
from ipaddress import ip_network

import dns.edns
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rcode
import dns.rdata
import dns.rrset
from dns.rdataclass import IN
from dns.rdatatype import AAAA, ANY, AXFR, IXFR, NS, SOA, SRV, A, RdataType
from dns.rdtypes.IN.SRV import SRV as ServiceData

from ncsd.dns.addresses import HostAddresses, Ip
from ncsd.dns.names import Branch, Subject
from ncsd.dns.sharing import FEW
from ncsd.dns.view import Asker, FleetView
from ncsd.errors import NcsdError
from ncsd.service.records import Record
from ncsd.wire.addresses import IpVersion
from ncsd.wire.problems import Unavailable

# With the default lease of 20 s, a dead host is out of every cache within 30.
TTL_S = 5
# The most that any path carries without fragments.
MAX_UDP_BYTES = 1232

_ZONE = dns.name.from_text("ncsd")
_BRANCHES: dict[bytes, Branch] = {b"host": "host", b"nearest": "nearest"}
_NAME_SERVER = dns.name.from_text("ns", _ZONE)
_IP_VERSIONS: dict[RdataType, IpVersion] = {A: 4, AAAA: 6}
# As RFC 6303 has it for a zone that is served locally, and never delegated or transferred.
_SOA = dns.rrset.from_text(_ZONE, TTL_S, IN, SOA, f"ncsd. nobody.invalid. 1 3600 600 86400 {TTL_S}")
_APEX = {SOA: _SOA, ANY: _SOA, NS: dns.rrset.from_text(_ZONE, TTL_S, IN, NS, str(_NAME_SERVER))}
_PORT_TAG = re.compile(r"port=([0-9]{1,5})")


class Zone:
    def __init__(self, view: FleetView, addresses: HostAddresses) -> None:
        self._view, self._addresses = view, addresses

    async def respond(self, query: dns.message.Message, source: Ip, own: Ip) -> dns.message.Message:
        """``own`` is the address that was asked, which is the one known to reach this daemon."""
        response = dns.message.make_response(query, our_payload=MAX_UDP_BYTES, pad=0)
        response.flags |= query.flags & dns.flags.CD
        subnet = next((o for o in query.options if isinstance(o, dns.edns.ECSOption)), None)
        scope = 0
        if (code := _refusal(query)) is None:
            name, kind = query.question[0].name, query.question[0].rdtype
            asker = Asker(source)
            if subnet and subnet.srclen:
                asker = Asker(source, ip_network((subnet.address, subnet.srclen), strict=False))
                scope = subnet.srclen * (_branch(name) == "nearest")
            try:
                exists = await self._fill(response, name, kind, asker, own)
            except NcsdError:
                code = dns.rcode.SERVFAIL
            else:
                code = dns.rcode.NOERROR if exists else dns.rcode.NXDOMAIN
                response.flags |= dns.flags.AA
                response.authority = [] if response.answer else [_SOA]
        if query.edns >= 0:
            echo = [dns.edns.ECSOption(subnet.address, subnet.srclen, scope)] if subnet else []
            response.use_edns(0, query.ednsflags & dns.flags.DO, MAX_UDP_BYTES, options=[*echo])
        response.set_rcode(code)
        return response

    async def _fill(
        self,
        response: dns.message.Message,
        name: dns.name.Name,
        kind: RdataType,
        asker: Asker,
        own: Ip,
    ) -> bool:
        """Add the name's records of that kind, and tell whether the name exists."""
        if name == _ZONE:
            response.answer = [_APEX[kind]] if kind in _APEX else []
            response.additional = _address_sets(_NAME_SERVER, [own]) if kind == NS else []
            return True
        if name == _NAME_SERVER:
            response.answer = _address_answer(name, kind, [own])
            return True
        branch, labels = _branch(name), name.labels[: -len(_ZONE) - 1]
        if not (branch and labels):
            return branch is not None
        version = _IP_VERSIONS.get(kind)
        hosts = await self._view.look_up(Subject.read(branch, labels), asker, version)
        if hosts and kind in (A, AAAA, ANY):
            ips = await self._first_addresses(hosts, version)
            response.answer = _address_answer(name, kind, ips)
        elif hosts and kind == SRV and branch == "nearest":
            await self._add_services(response, name, hosts[:FEW])
        return hosts is not None

    async def _first_addresses(
        self, hosts: Sequence[Record], version: IpVersion | None
    ) -> list[Ip]:
        """Only one host's: resolvers shuffle the addresses of an answer.

        A host that goes by a name shows only here whether it has that version.
        """
        unresolved = 0
        for host in hosts:
            found = await self._addresses.of(host)
            if any(version in (None, ip.version) for ip in found):
                return found
            unresolved += not found
            if unresolved == min(FEW, len(hosts)):
                raise Unavailable("no host's address resolves")
        return []

    async def _add_services(
        self, response: dns.message.Message, name: dns.name.Name, hosts: Sequence[Record]
    ) -> None:
        services: list[dns.rdata.Rdata] = []
        addresses = await asyncio.gather(*map(self._addresses.of, hosts))
        if not any(addresses):
            raise Unavailable("no host's address resolves")
        for host, ips in zip(hosts, addresses, strict=True):
            if ips and (target := self._name_of(host)):
                service = ServiceData(IN, SRV, len(services), 0, _port(host), target)  # type: ignore[no-untyped-call]
                # Older releases of dnspython would compress the target, which RFC 2782 forbids.
                services.append(service.to_generic())
                response.additional += _address_sets(target, ips)
        if services:
            response.answer = [dns.rrset.from_rdata_list(name, TTL_S, services)]

    def _name_of(self, host: Record) -> dns.name.Name | None:
        subject = Subject("host", host.name)
        plain = subject.labels()
        shadowed = self._view.catalogue.exact(Subject.read("host", plain)) != host.name
        labels = subject.labels(keep_case=True) if shadowed else plain
        try:
            return dns.name.Name([*labels, b"host", *_ZONE.labels])
        except dns.name.NameTooLong:
            return None


def _refusal(query: dns.message.Message) -> dns.rcode.Rcode | None:
    if query.edns > 0:
        return dns.rcode.BADVERS
    if query.opcode() != dns.opcode.QUERY:
        return dns.rcode.NOTIMP
    if len(query.question) != 1:
        return dns.rcode.FORMERR
    question = query.question[0]
    ours = question.rdclass == IN and question.name.is_subdomain(_ZONE)
    return None if ours and question.rdtype not in (AXFR, IXFR) else dns.rcode.REFUSED


def _branch(name: dns.name.Name) -> Branch | None:
    return _BRANCHES.get(name[-len(_ZONE) - 1].lower()) if len(name) > len(_ZONE) else None


def _address_sets(name: dns.name.Name, ips: Sequence[Ip]) -> list[dns.rrset.RRset]:
    sets = []
    for kind, version in (A, 4), (AAAA, 6):
        packed = [ip.packed for ip in ips if ip.version == version]
        if data := [dns.rdata.from_wire(IN, kind, each, 0, len(each)) for each in packed]:
            sets.append(dns.rrset.from_rdata_list(name, TTL_S, data))
    return sets


def _address_answer(
    name: dns.name.Name, kind: RdataType, ips: Sequence[Ip]
) -> list[dns.rrset.RRset]:
    """For ANY, one set will do (RFC 8482)."""
    return [each for each in _address_sets(name, ips) if kind in (each.rdtype, ANY)][:1]


def _port(host: Record) -> int:
    ports = (int(match[1]) for tag in host.tags if (match := _PORT_TAG.fullmatch(tag)))
    return next((port for port in ports if port <= 0xFFFF), 0)

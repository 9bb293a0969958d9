"""Working out why a node is sick, in words that say what to do."""

import asyncio
import logging
import random
import time
from contextlib import suppress
from dataclasses import dataclass

from ncsd.node.core import Core
from ncsd.node.fleet.fetcher import Fetcher
from ncsd.node.fleet.membership import Membership
from ncsd.node.health.opinions import Opinions
from ncsd.node.measuring.addresses import AddressBook
from ncsd.pacing import jittered
from ncsd.probing.paths import source_for
from ncsd.probing.prober import Prober
from ncsd.probing.reflector import Reflector
from ncsd.wire.addresses import Address, is_loopback
from ncsd.wire.fleet import Reachability
from ncsd.wire.problems import ApiError
from ncsd.wire.status import Finding

_ROUND_S = 2.0
# Not probed for this long, a node has its address tried at once.
_UNPROBED_S = 30.0
_LOST_IN_A_ROW = 12
_RECHECK_S = 15.0
_LEASES_BETWEEN_GOOD_CHECKS = 15
_PEERS_ASKED = 3

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Diagnosis:
    _protocol: str
    _membership: Membership
    _core: Core
    _fetcher: Fetcher
    _prober: Prober
    _reflector: Reflector
    _addresses: AddressBook
    _opinions: Opinions
    _inbound: Finding | None = None
    _outbound: Finding | None = None
    _inbound_due: float = 0.0
    _outbound_due: float = 0.0
    _checked: tuple[str, ...] = ()
    _was_probed: bool = False

    @property
    def findings(self) -> list[Finding]:
        return [finding for finding in (self._inbound, self._outbound) if finding]

    async def run(self) -> None:
        while True:
            await asyncio.sleep(jittered(_ROUND_S))
            before = self.findings
            await self._check_inbound()
            await self._check_outbound()
            for finding in self.findings:
                if finding not in before:
                    _log.warning("%s", finding.message)

    async def _check_inbound(self) -> None:
        """Being probed proves little: a node's own probes open its firewall to its references."""
        now, lease = time.monotonic(), self._membership.lease
        greeted_at, advertised = self._reflector.greeted_at, self._core.record.addresses()
        probed = greeted_at is not None and now - greeted_at < _UNPROBED_S
        surprising = probed if self._inbound else not probed
        if advertised != self._checked or (surprising and probed != self._was_probed):
            self._inbound_due = 0.0
        self._checked, self._was_probed = advertised, probed
        if self._hides_on_loopback():
            self._inbound_due = 0.0
            self._inbound = Finding.of(
                "address-unreachable",
                f"the advertised address {advertised[0]} is a loopback one, which hosts on other "
                "machines cannot reach: give --listen and --advertise one that they can",
            )
        elif lease is not None and now >= self._inbound_due:
            self._inbound_due = now + max(_RECHECK_S, lease.lease_s / 2)
            with suppress(ApiError):
                self._inbound = await self._have_address_tried()
                if self._inbound is None:
                    self._inbound_due = now + jittered(_LEASES_BETWEEN_GOOD_CHECKS * lease.lease_s)

    def _hides_on_loopback(self) -> bool:
        """The route to an address of this same machine starts at that address."""
        advertised = map(Address.parse, self._core.record.addresses())
        return all(is_loopback(address.host) for address in advertised) and any(
            not is_loopback(peer.host) and source_for(peer) != peer.host
            for peer in self._addresses.all()
        )

    async def _have_address_tried(self) -> Finding | None:
        """The server may be barred from calling nodes, so its word gives way to that of peers."""
        if not (finding := self._explain_inbound(await self._membership.check_address())):
            return None
        live = [r.peer.order.contact for r in self._core.agent.references.held.values() if r.rtt_ms]
        if opinions := await self._opinions.ask(random.sample(live, min(_PEERS_ASKED, len(live)))):
            return next(filter(None, map(self._explain_inbound, opinions)), None)
        return finding

    def _explain_inbound(self, reached: Reachability) -> Finding | None:
        address = Address.parse(self._core.record.address)
        if reached.refused:
            return Finding.of(
                "address-unreachable",
                f"what answers at the advertised address {address} refuses the signature on "
                "probes for this host: another host has that address, or this one lacks the token "
                "that others send",
            )
        if not reached.http and not reached.udp:
            return Finding.of(
                "address-unreachable",
                f"nobody reaches the advertised address {address}, over HTTP or UDP: check "
                "--advertise, --listen and the firewall",
            )
        if not reached.http:
            return Finding.of(
                "http-unreachable",
                f"UDP reaches the advertised address {address} but HTTP does not: open TCP port "
                f"{address.port}; with TLS, the certificate must name {address.host}",
            )
        if not reached.udp and self._protocol == "udp":
            return Finding.of(
                "udp-silent",
                f"HTTP reaches {address} but UDP is silent: open UDP port {address.port} to this "
                "host, or run the fleet with --probe tcp",
            )
        return None

    async def _check_outbound(self) -> None:
        peers = list(self._core.agent.references.held)
        if self._prober.lost_in_a_row < _LOST_IN_A_ROW or not peers:
            self._outbound = None
        elif time.monotonic() >= self._outbound_due:
            self._outbound_due = time.monotonic() + _RECHECK_S
            tried = random.sample(peers, min(_PEERS_ASKED, len(peers)))
            answered = any(await asyncio.gather(*map(self._fetcher.fetch, tried)))
            if self._prober.lost_in_a_row >= _LOST_IN_A_ROW:
                self._outbound = self._explain_outbound(http_works=answered)

    def _explain_outbound(self, *, http_works: bool) -> Finding:
        # The probes that try another address or port may never arrive to be refused.
        if self._prober.refused_in_a_row > self._prober.lost_in_a_row // 8:
            return Finding.of(
                "probes-refused",
                "its references refuse the signature on its probes: they have another token, or "
                "other hosts now have their addresses",
            )
        if http_works and self._protocol == "udp":
            return Finding.of(
                "udp-silent",
                "its references answer over HTTP but UDP is silent: let UDP through to and from "
                "their ports, or run the fleet with --probe tcp",
            )
        return Finding.of(
            "references-unreachable",
            "none of its references answers, by probe or over HTTP: they are down, or this host "
            "is cut off from the addresses that they advertise",
        )

"""Working out why a node is sick, in words that say what to do."""

import asyncio
import logging
import random
import time
from contextlib import suppress
from dataclasses import dataclass

from ncsd.node.fleet.fetcher import Fetcher
from ncsd.node.fleet.membership import Membership
from ncsd.node.fleet.publisher import Publisher
from ncsd.pacing import jittered
from ncsd.positioning.host.positioner import Positioner
from ncsd.probing.prober import Prober
from ncsd.probing.reflector import Reflector
from ncsd.wire.fleet import Reachability
from ncsd.wire.problems import ApiError
from ncsd.wire.status import Finding

_ROUND_S = 2.0
# Not probed for this long, a node asks the server to try its address.
_UNPROBED_S = 30.0
_LOST_IN_A_ROW = 12
_RECHECK_S = 15.0
_LEASES_BETWEEN_GOOD_CHECKS = 15

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Diagnosis:
    _protocol: str
    _membership: Membership
    _publisher: Publisher
    _positioner: Positioner
    _fetcher: Fetcher
    _prober: Prober
    _reflector: Reflector
    _inbound: Finding | None = None
    _outbound: Finding | None = None
    _inbound_due: float = 0.0
    _outbound_due: float = 0.0
    _refused: int = 0

    @property
    def findings(self) -> list[Finding]:
        return [finding for finding in (self._inbound, self._outbound) if finding]

    async def run(self) -> None:
        while True:
            await asyncio.sleep(jittered(_ROUND_S))
            before = {finding.code for finding in self.findings}
            await self._check_inbound()
            await self._check_outbound()
            for finding in self.findings:
                if finding.code not in before:
                    _log.warning("%s", finding.message)

    async def _check_inbound(self) -> None:
        now, greeted_at, lease = (
            time.monotonic(),
            self._reflector.greeted_at,
            self._membership.lease,
        )
        if greeted_at is not None and now - greeted_at < _UNPROBED_S:
            self._inbound, self._inbound_due = None, 0.0
        elif lease is not None and now >= self._inbound_due:
            self._inbound_due = now + max(_RECHECK_S, lease.lease_s / 2)
            with suppress(ApiError):
                self._inbound = self._explain_inbound(await self._membership.check_address())
                if self._inbound is None:
                    self._inbound_due = now + _LEASES_BETWEEN_GOOD_CHECKS * lease.lease_s

    def _explain_inbound(self, reached: Reachability) -> Finding | None:
        address = self._publisher.address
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
        peers = list(self._positioner.peers)
        if self._prober.lost_in_a_row < _LOST_IN_A_ROW or not peers:
            self._outbound, self._refused = None, self._prober.counts["refused"]
        elif time.monotonic() >= self._outbound_due:
            self._outbound_due = time.monotonic() + _RECHECK_S
            tried = random.sample(peers, min(3, len(peers)))
            answered = any(await asyncio.gather(*map(self._fetcher.fetch, tried)))
            self._outbound = self._explain_outbound(http_works=answered)

    def _explain_outbound(self, *, http_works: bool) -> Finding:
        if self._prober.counts["refused"] - self._refused > self._prober.lost_in_a_row // 2:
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

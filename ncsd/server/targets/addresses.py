"""Which of a target's addresses is probed.

It stays at one for as long as that answers, and then tries the others in turn. Servers agree with
no word between them, since each hears which address the nodes are getting answers from.
"""

from ncsd.server.registry import Registry
from ncsd.server.targets.crews import Crews
from ncsd.server.targets.surveyor import Surveyor
from ncsd.server.targets.tracked import Tracked


class TargetAddresses:
    def __init__(self, registry: Registry, crews: Crews, surveyor: Surveyor) -> None:
        self._registry, self._crews, self._surveyor = registry, crews, surveyor
        self._by_identity: dict[int, tuple[Tracked, str]] = {}

    def settle(self, tracked: Tracked, ips: list[str]) -> None:
        """The only place where a target gets addresses, which the resolver has checked."""
        self._list(tracked, ips)
        if tracked.ip not in ips:
            self._move(tracked, ips[0])

    def vacate(self, tracked: Tracked, trouble: tuple[str, str] | None = None) -> None:
        self._list(tracked, [])
        if tracked.site:
            self._crews.remove(tracked.site)
        tracked.site, tracked.trouble = None, trouble

    def fail_over(self, tracked: Tracked) -> None:
        """Try the next address, if this one has had its turn and does not answer."""
        site, ips, now = tracked.site, tracked.ips, self._registry.clock()
        if site is None or len(ips) < 2 or now - tracked.moved_at <= self._registry.lease_s:
            return
        unassigned = self._registry.members and tracked.is_unassigned(now, self._registry.lease_s)
        if unassigned or (site.silent and site.is_failing()):
            tracked.moved_at = now
            self._move(tracked, ips[(ips.index(site.duty.ip) + 1) % len(ips)], silent=site.silent)

    def follow_answer(self, identity: int, answered_at: float) -> None:
        """A node has had an answer from an address that this server does not have probed."""
        if identity not in self._by_identity:
            return
        tracked, ip = self._by_identity[identity]
        if (site := tracked.site) is None or answered_at <= tracked.moved_at:
            return
        comes_first = tracked.ips.index(ip) < tracked.ips.index(site.duty.ip)
        if comes_first or site.silent or not site.has_answered:
            tracked.moved_at = self._registry.clock()
            self._move(tracked, ip)

    def _list(self, tracked: Tracked, ips: list[str]) -> None:
        if ips != tracked.ips:
            for ip in tracked.ips:
                del self._by_identity[tracked.identity_at(ip)]
            self._by_identity |= {tracked.identity_at(ip): (tracked, ip) for ip in ips}
            tracked.ips = ips

    def _move(self, tracked: Tracked, ip: str, *, silent: bool = False) -> None:
        """A silent target stays so until it answers, or users would be sent to it meanwhile."""
        if tracked.site:
            self._crews.remove(tracked.site)
        tracked.site, tracked.trouble = tracked.site_at(ip), None
        if silent:
            tracked.site.silent_after = tracked.moved_at
        self._crews.add(tracked.site)
        self._surveyor.publish(tracked)

"""From what a user wrote to the IP addresses that may be probed."""

from ncsd.client.names import look_up_afresh
from ncsd.errors import InputError
from ncsd.probing.paths import family_of
from ncsd.wire.addresses import as_ip
from ncsd.wire.target_rule import IpNetwork, check_probeable

MAX_ADDRESSES = 16


class TargetResolver:
    def __init__(self, networks: tuple[IpNetwork, ...]) -> None:
        self._networks = networks

    async def resolve(self, host: str) -> list[str]:
        """Raises Unavailable if a name does not resolve, and InputError if it may not be probed."""
        if not self._networks:
            raise InputError("this server has no --target-network, so nothing may be probed")
        return self.allowed([host] if as_ip(host) else await look_up_afresh(host))

    def allowed(self, hosts: list[str]) -> list[str]:
        """At least one, in an order that is the same on every server, with IPv4 first."""
        ips, refusals = [], []
        found = {str(as_ip(host) or host) for host in hosts}
        for ip in sorted(found, key=lambda ip: (family_of(ip), ip)):
            try:
                check_probeable(ip, self._networks)
            except InputError as error:
                refusals.append(error)
            else:
                ips.append(ip)
        if not ips:
            raise refusals[0]
        return ips[:MAX_ADDRESSES]

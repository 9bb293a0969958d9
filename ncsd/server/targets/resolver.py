"""From what a user wrote to the one IP address that is probed."""

import asyncio
import socket
from concurrent.futures import ThreadPoolExecutor

from ncsd.errors import InputError
from ncsd.probing.paths import family_of
from ncsd.wire.addresses import as_ip
from ncsd.wire.problems import Unavailable
from ncsd.wire.target_rule import IpNetwork, check_probeable

AT_ONCE = 4
_TIMEOUT_S = 3.0


class TargetResolver:
    """It has threads of its own, so that a slow name server holds up no other work."""

    def __init__(self, networks: tuple[IpNetwork, ...]) -> None:
        self._networks = networks
        self._threads = ThreadPoolExecutor(2 * AT_ONCE)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def resolve(self, host: str, present: str | None = None) -> str:
        """Raises Unavailable if a name does not resolve, and InputError if it may not be probed."""
        if not self._networks:
            raise InputError("this server has no --target-network, so nothing may be probed")
        return self.choose([host] if as_ip(host) else await self._look_up(host), present)

    def choose(self, hosts: list[str], present: str | None = None) -> str:
        """The present address while it is among them, so that a name with several stays put."""
        refusals = []
        found = {str(as_ip(host) or host) for host in hosts}
        for ip in sorted(found, key=lambda ip: (ip != present, family_of(ip), ip)):
            try:
                check_probeable(ip, self._networks)
            except InputError as error:
                refusals.append(error)
            else:
                return ip
        raise refusals[0]

    async def _look_up(self, host: str) -> list[str]:
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                found = await asyncio.get_running_loop().run_in_executor(
                    self._threads, socket.getaddrinfo, host, None, 0, socket.SOCK_STREAM
                )
        except (OSError, UnicodeError) as error:
            raise Unavailable(f"the name {host} does not resolve") from error
        return [str(entry[4][0]) for entry in found]

"""What the zone needs to know of the fleet. The server and the node each find it their own way."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import NamedTuple

from prometheus_client import Metric

from ncsd.dns.addresses import Ip
from ncsd.dns.catalogue import Catalogue
from ncsd.dns.names import Subject
from ncsd.dns.sharing import Chooser
from ncsd.service.directory import Directory
from ncsd.service.records import Record
from ncsd.wire.addresses import IpVersion

Network = IPv4Network | IPv6Network

# How long a ranking is used before it is asked for again.
FRESH_S = 1.0
# The prefix that is taken for one site, by IP version.
_SITE_BITS = {4: 24, 6: 56}


class Asker(NamedTuple):
    """Where a query came from, and the client subnet that it names, if any."""

    source: Ip
    subnet: Network | None = None

    def networks(self) -> list[Network]:
        """The most telling first."""
        return [*filter(None, [self.subnet]), ip_network(self.source)]


def site_of(network: Network) -> Network:
    return network.supernet(new_prefix=min(network.prefixlen, _SITE_BITS[network.version]))


class FleetView(ABC):
    def __init__(self, directory: Directory) -> None:
        self.catalogue = Catalogue(directory)
        self._directory = directory
        self._chooser = Chooser()

    @abstractmethod
    async def look_up(
        self, subject: Subject, asker: Asker, version: IpVersion | None = None
    ) -> list[Record] | None:
        """The hosts of a name, best first, or None if there is no such name.

        The nearest are chosen among those that may have that IP version.
        Raises an NcsdError if the daemon cannot know.
        """

    @abstractmethod
    async def aclose(self) -> None: ...

    @abstractmethod
    def metrics(self) -> Iterator[Metric]: ...

    def _records(self, names: Iterable[str]) -> list[Record]:
        """A host may have left since it was ranked."""
        return [record for name in names if (record := self._directory.records.get(name))]

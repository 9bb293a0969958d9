"""unbound asks the zone for its name servers, and then asks those. They must be on port 53."""

import dns.asyncquery
import dns.exception
import dns.message
import pytest

from tests.fleets import eventually
from tests.processes import running
from tests.support import program


@pytest.mark.parametrize(("listen", "family"), [("[::]", "v4"), ("[::]", "v6"), (None, "v4")])
async def test_unbound_can_prime_the_zone(network, tmp_path, listen, family):
    hub, resolver = network.machine("46"), network.machine("46")
    await hub.server(dns_listen=f"{listen or hub.v4}:53", open_reads=True)
    web = await network.machine().node("web")
    await network.lists("web", f"{web.v4}:7401")
    (settings := tmp_path / "unbound.conf").write_text(f"""
server:
    interface: 127.0.0.1
    username: ""
    chroot: ""
    pidfile: ""
    module-config: "iterator"
stub-zone:
    name: "ncsd"
    stub-addr: {getattr(hub, family)}
    stub-prime: yes
""")

    async def resolves():
        query = dns.message.make_query("web.host.ncsd", "A")
        try:
            reply = await dns.asyncquery.udp(query, "127.0.0.1", timeout=1)
        except (dns.exception.Timeout, OSError):
            return False
        assert [each.address for records in reply.answer for each in records] == [web.v4], reply
        return True

    with resolver.space.inside(), running(program("unbound"), "-d", "-c", settings):
        await resolver.run(eventually(resolves, 10))

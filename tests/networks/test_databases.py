"""MariaDB locks out a host that connects and never logs in. It spares loopback, hence a network."""

import asyncio
import subprocess
from contextlib import ExitStack, closing

import pytest

from ncsd.mesh.sample import Status
from ncsd.probing import plain
from ncsd.probing.tcp_prober import TcpProber
from ncsd.service.peers import first_to_accept
from ncsd.wire.addresses import Address
from tests.fleets import eventually
from tests.networks.etc import with_etc
from tests.processes import running
from tests.support import program

MAX_CONNECT_ERRORS = 2


@pytest.fixture
async def database(network, tmp_path):
    """The machine of an application, the database's address, and a way to log in from there."""
    near, far = network.machine(), network.machine()
    (tmp_path / "data").mkdir()
    # It counts errors only against a host whose name it has been able to look up.
    command = with_etc(
        tmp_path,
        {"hosts": f"{near.v4} application\n"},
        *(program("mariadbd"), "--no-defaults", "--user=root", f"--datadir={tmp_path}/data"),
        *("--socket=socket", "--skip-grant-tables", "--innodb=OFF"),
        *("--default-storage-engine=Aria", f"--max-connect-errors={MAX_CONNECT_ERRORS}"),
    )

    def log_in():
        client = program("mariadb"), "--no-defaults", "--host", far.v4, "--execute", "select 42"
        with near.space.inside():
            done = subprocess.run(client, capture_output=True, text=True, check=False)
        return done.stdout + done.stderr

    with ExitStack() as stack:
        with far.space.inside():
            stack.enter_context(running(*command))
        await eventually(lambda: log_in() == "42\n42\n", 30)
        yield near, Address(far.v4, 3306), log_in


async def as_a_target(address):
    return isinstance(await plain.probe_once("tcp", address), float)


async def as_a_node(address):
    answer = asyncio.get_running_loop().create_future()
    with closing(TcpProber(answer.set_result)) as prober:
        prober.probe("db", address, b"")
        return (await answer).status is Status.ANSWERED


async def as_an_application_that_gives_up(address):
    _, writer = await asyncio.open_connection(*address)
    await asyncio.sleep(0.05)
    writer.close()


async def test_probes_do_not_lock_their_host_out(database):
    near, address, log_in = database
    for probe in as_a_target, as_a_node, first_to_accept:
        for _ in range(3 * MAX_CONNECT_ERRORS):
            assert await near.run(probe(address))
            await asyncio.sleep(0.05)
        assert log_in() == "42\n42\n", probe.__name__
    for _ in range(3 * MAX_CONNECT_ERRORS):
        await near.run(as_an_application_that_gives_up(address))
    assert "is blocked because of many connection errors" in log_in()

import asyncio
import signal
import subprocess
from contextlib import asynccontextmanager, suppress

import aiohttp
import msgpack
import numpy as np
import pytest

from ncsd.client import ApiError, Client
from ncsd.simulation.scoring import score
from ncsd.simulation.worlds import World, synthetic_world
from ncsd.solvers.completion import complete_with_agents
from ncsd.wire.codec import decode, encode
from ncsd.wire.completions import Frame
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.solvers.low_rank_cases import complete_rtts, error, planted
from tests.support import program

HOSTS = ["a", "b", "c", "d"]
TRUTH, SAMPLE = planted(0, 12, 80, 2)
PARTS = dict(zip(HOSTS, np.split(SAMPLE, 4, axis=1), strict=True))
TRUE_PARTS = dict(zip(HOSTS, np.split(TRUTH, 4, axis=1), strict=True))


async def joined(fleet, names, **options):
    """A client for each of these new nodes, once the server knows them."""
    nodes = {}
    for name in names:
        await fleet.add(name, probe_interval_s=1.0, **options)
        nodes[name] = fleet.ask(name)
        await registered(nodes[name])
    return nodes


async def registered(node):
    async def check():
        return (await node.status()).node.registered

    await eventually(check)


@pytest.fixture
async def fleet():
    async with live_fleet() as fleet:
        yield fleet


async def start(nodes, hosts=HOSTS, **options):
    for name, node in nodes.items():
        await node.start_completion("job", PARTS[name].T, rank=2, hosts=hosts, **options)


async def ends(nodes):
    return {name: await node.completion("job", wait=True) for name, node in nodes.items()}


async def worst_error(nodes):
    filled = {n: (await node.completed_columns("job")).columns for n, node in nodes.items()}
    return max(error(np.array(filled[name]).T, TRUE_PARTS[name]) for name in nodes)


async def refusal(call):
    with pytest.raises(ApiError) as caught:
        await call
    return caught.value.status, str(caught.value)


class Tap:
    """A TCP relay in front of a node. It records both ways, and can cut or freeze the edges."""

    def __init__(self):
        self.port, self.edges, self.after_bytes, self.fault = None, [], 0, None

    @asynccontextmanager
    async def before(self, fleet, name):
        self.port, self._writers = free_port(), []
        async with await asyncio.start_server(self._relay, "127.0.0.1", 0) as server:
            advertise = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
            yield await joined(fleet, [name], listen=f"127.0.0.1:{self.port}", advertise=advertise)
            for writer in self._writers:
                writer.close()

    async def _relay(self, near_reader, near):
        far_reader, far = await asyncio.open_connection("127.0.0.1", self.port)
        self._writers += near, far
        logs = bytearray(), bytearray()

        async def copy(reader, writer, log):
            with suppress(OSError):
                while data := await reader.read(1 << 16):
                    log += data
                    is_edge = b"/edge?" in logs[0][:100]
                    if is_edge and self.fault and len(log) > self.after_bytes:
                        if self.fault == "cut":
                            break
                        continue
                    writer.write(data)
            writer.close()

        self.edges.append(logs)
        await asyncio.gather(copy(near_reader, far, logs[0]), copy(far_reader, near, logs[1]))

    def messages(self):
        """Every binary WebSocket message, unmasked by hand after RFC 6455."""
        for log in (log for logs in self.edges if b"/edge?" in logs[0][:100] for log in logs):
            head, _, rest = bytes(log).partition(b"\r\n\r\n")
            while rest and not head.startswith(b"HTTP/1.1 4"):
                opcode, masked, size, at = rest[0] & 15, rest[1] >> 7, rest[1] & 127, 2
                if size == 126:
                    size, at = int.from_bytes(rest[2:4]), 4
                mask, at = (rest[at : at + 4], at + 4) if masked else (bytes(4), at)
                payload = bytes(b ^ mask[i % 4] for i, b in enumerate(rest[at : at + size]))
                rest = rest[at + size :]
                assert opcode in (2, 8)
                if opcode == 2:
                    yield payload


async def test_nodes_reach_just_what_agents_in_memory_do(fleet):
    nodes = await joined(fleet, HOSTS)
    await start(nodes)
    jobs = await ends(nodes)
    assert {(job.state, job.converged, len(job.dropped)) for job in jobs.values()} == {
        ("done", True, 0)
    }
    assert await worst_error(nodes) < 1e-10
    in_memory = complete_with_agents(SAMPLE, 2, 4)
    assert max(job.iterations for job in jobs.values()) == in_memory.iterations
    assert [job.name for job in await nodes["a"].completions()] == ["job"]
    assert (
        b'ncsd_node_completions{state="done"} 1.0'
        in (await http("GET", fleet.nodes["a"].url + "/metrics")).body
    )
    await nodes["a"].delete_completion("job")
    assert (await refusal(nodes["a"].completed_columns("job")))[0] == 404


async def test_only_the_public_factor_crosses_the_network(fleet):
    async with (tap := Tap()).before(fleet, "b") as behind:
        nodes = behind | await joined(fleet, ["a"])
        await start(nodes, ["a", "b"])
        iterations = (await ends(nodes))["a"].iterations
        assert await worst_error(nodes) < 1e-10
    frames = [msgpack.unpackb(message) for message in tap.messages()]
    assert {key for frame in frames for key in frame} == set(Frame.model_fields)
    factors = np.array([np.frombuffer(f["factor"]) for f in frames if f["factor"]])
    assert factors.shape[1] == 12 * 2
    assert 2 * iterations <= len(factors) <= 2 * iterations + 3
    assert max(len(encode(Frame(**frame | {"factor": None}))) for frame in frames) < 250
    private = TRUTH[:, :40].ravel()
    assert np.abs(factors.reshape(-1, 1) - private).min() > 1e-10
    everything = b"".join([*tap.messages(), *(log for logs in tap.edges for log in logs)])
    for value in private:
        spellings = value.tobytes(), value.byteswap().tobytes(), f"{value:.12f}"[:-2].encode()
        assert not any(spelling in everything for spelling in spellings)


async def test_an_edge_that_keeps_breaking_is_retried(fleet):
    async with (tap := Tap()).before(fleet, "b") as behind:
        tap.fault, tap.after_bytes = "cut", 8000
        nodes = behind | await joined(fleet, ["a"])
        await start(nodes, ["a", "b"])
        assert [job.dropped for job in (await ends(nodes)).values()] == [{}, {}]
        assert await worst_error(nodes) < 1e-10
    assert sum(b"/edge?" in sent[:100] for sent, _ in tap.edges) > 3


async def test_a_silent_neighbour_is_dropped_and_those_waiting_behind_it_are_not(fleet):
    async with (tap := Tap()).before(fleet, "d") as behind:
        tap.fault, tap.after_bytes = "freeze", 4000
        nodes = await joined(fleet, "abc")
        await start(nodes | behind, edges=[("a", "b"), ("b", "c"), ("c", "d")], patience_s=0.6)
        jobs = await ends(nodes | behind)
    assert [jobs[name].dropped for name in "abc"] == [{}, {}, {"d": "it was silent for 0.6 s"}]
    assert (jobs["d"].state, jobs["d"].reason[:20]) == ("failed", "no neighbour is left")
    assert await worst_error(nodes) < 1e-9


async def test_the_rest_go_on_when_a_daemon_is_killed(fleet):
    nodes, address = await joined(fleet, "abc"), f"127.0.0.1:{free_port()}"
    with ncsd_process("node", "--name", "d", "--server", fleet.url, "--listen", address) as process:
        async with Client(f"http://{address}") as doomed:
            await registered(doomed)
            await start({"d": doomed} | nodes, patience_s=1.0)
        while (await nodes["a"].completion("job")).iterations < 5:
            pass
        process.end(signal.SIGKILL)
        jobs = await ends(nodes)
    assert [(job.converged, list(job.dropped)) for job in jobs.values()] == [(True, ["d"])] * 3
    assert await worst_error(nodes) < 1e-9


async def test_a_neighbour_that_cancels_or_never_starts_is_dropped(fleet):
    nodes = await joined(fleet, HOSTS)
    await start({name: nodes[name] for name in "abc"}, join_timeout_s=1.0)
    await asyncio.sleep(0.3)
    assert (await refusal(nodes["a"].completed_columns("job")))[0] == 409
    assert (await nodes["c"].delete_completion("job")).state == "cancelled"
    rest = {name: nodes[name] for name in "ab"}
    assert (await ends(rest))["a"].dropped == {
        "c": "its job ended as cancelled",
        "d": "it did not join within 1 s (d has no job 'job')",
    }
    assert await worst_error(rest) < 1e-9


async def test_a_job_that_runs_out_of_iterations_or_of_time_says_so(fleet):
    nodes = await joined(fleet, "ab")
    await start(nodes, ["a", "b"], max_iterations=3)
    job = (await ends(nodes))["a"]
    assert (job.state, job.converged, job.iterations) == ("done", False, 3)
    await nodes["a"].start_completion("late", [[1, 2]], rank=1, hosts=["a", "b"], timeout_s=0.2)
    assert "timeout of 0.2 s" in (await nodes["a"].completion("late", wait=True)).reason


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"columns": PARTS["b"][:-1].T}, "rows = 11, and this one 12"),
        ({"rank": 3}, "rank = 3, and this one 2"),
    ],
)
async def test_mismatched_shapes_fail_at_both_ends(fleet, change, cause):
    nodes, fields = (
        await joined(fleet, "ab"),
        {"columns": PARTS["a"].T, "rank": 2, "hosts": [*"ab"]},
    )
    await nodes["b"].start_completion("job", **fields | change)
    await nodes["a"].start_completion("job", **fields)
    jobs = await ends(nodes)
    assert jobs["a"].state == jobs["b"].state == "failed"
    assert cause in jobs["a"].reason


async def test_a_neighbour_that_sends_nan_is_dropped(fleet):
    nodes = await joined(fleet, "abc")
    await start({name: nodes[name] for name in "bc"}, [*"abc"], edges=[("a", "b"), ("b", "c")])
    url = fleet.nodes["b"].url + "/v1/completions/job/edge?from=a&to=b"
    async with aiohttp.ClientSession() as web, web.ws_connect(url) as socket:
        await socket.send_bytes(encode(decode(await socket.receive_bytes(), Frame)))
        await socket.send_bytes(encode(Frame(factor=np.full(24, np.nan).tobytes())))
        del nodes["a"]
        assert "not finite" in (await ends(nodes))["b"].dropped["a"]
    assert await worst_error(nodes) < 1e-9


async def test_bad_requests_are_refused_at_once(fleet):
    node = (await joined(fleet, "ab"))["a"]

    def ask(name="x", columns=((1, 2),), **changes):
        return node.start_completion(name, columns, **{"rank": 1, "hosts": [*"ab"]} | changes)

    for status, cause, call in [
        (400, "disconnected", ask(hosts=[*"abc"], edges=[("a", "b")])),
        (400, "must name this node", ask(hosts=["b"])),
        (400, "column 1 has 1 rows", ask(columns=[[1, 2], [1]])),
        (400, "rank must be from 1 to 2", ask(rank=3)),
        (400, "infinite", ask(columns=[[1, np.inf]])),
        (404, "no host 'z'", ask(hosts=[*"az"])),
        (413, "rows x rank", ask(columns=np.ones((1, 20_000)), rank=64)),
    ]:
        refused = await refusal(call)
        assert (refused[0], cause in refused[1]) == (status, True), refused
    for name in "1234":
        await ask(name)
    assert [(await refusal(ask(name)))[0] for name in "45"] == [409, 429]


@pytest.mark.slow
async def test_one_call_starts_a_job_on_the_fleets_own_rtts():
    world = World(np.outer(range(3, 8), range(3, 8)).astype(float))
    async with live_fleet(5, world=world, node_options={"probe_interval_s": 0.03}) as fleet:
        world.rtt_ms[0, 4] = np.nan
        node = fleet.ask("host-0")

        async def noticed():
            references = (await node.status()).node.references
            return [each.name for each in references if each.rtt_ms is None] == ["host-4"]

        await eventually(noticed)
        await fleet.ask("host-2").start_completion("rtt", [[1]], rank=1, hosts=["host-2"])
        call = await fleet.ask("host-3").start_fleet_completion("rtt", join_timeout_s=1)
        assert (len(call.started), list(call.refused)) == (4, ["host-2"])
        job = await node.completion("rtt", wait=True)
        assert (job.converged, list(job.dropped)) == (True, ["host-2"])
        result = await node.completed_columns("rtt")
        assert result.hosts == fleet.emulator.names
        assert result.columns[0][:4] == pytest.approx([0, 12, 15, 18], rel=0.2)
        assert result.columns[0][4] is None
        assert (await refusal(node.start_fleet_completion("rtt")))[0] == 409


def test_rtts_that_nobody_probed_are_inferred():
    truth, rng = synthetic_world(40, seed=2).rtt_ms, np.random.default_rng(0)
    names, probed = [str(row) for row in range(40)], rng.random((40, 40)) < 0.6
    np.fill_diagonal(probed, False)
    rtt_ms, _ = complete_rtts(truth, probed, names, max_iterations=200)
    assert np.array_equal(rtt_ms[probed], truth[probed])
    assert score(truth, rtt_ms, probed).median_error < 0.15


async def test_it_all_works_with_a_token_and_tls_and_the_read_token_sees_no_data(tmp_path):
    cert, key, token, read = (tmp_path / name for name in ("cert", "key", "token", "read"))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    openssl = [program("openssl"), *request.split(), *names]
    await asyncio.to_thread(subprocess.run, openssl, check=True, capture_output=True)
    token.write_text("f" * 32), read.write_text("r" * 32)
    async with live_fleet(token_file=token, tls_cert=cert, tls_key=key, tls_ca=cert) as fleet:
        nodes = await joined(fleet, "ab", read_token_file=read)
        await start(nodes, [*"ab"])
        await ends(nodes)
        assert await worst_error(nodes) < 1e-10
        assert (await nodes["a"].start_fleet_completion("rtt", hosts=[*"ab"])).started == [*"ab"]
        await nodes["a"].create_stream("s", dimension=3, rank=1)
        async with nodes["a"].stream_socket("s") as socket:
            assert (await socket.push([[1, 2, 3]]))[0].filled == [1, 2, 3]
        async with Client(fleet.nodes["a"].url, token="r" * 32, tls_ca=cert) as reader:
            assert (await reader.completion("job")).state == "done"
            for call in (
                reader.completed_columns("job"),
                reader.subspace("s"),
                reader.stream_socket("s").__aenter__(),
            ):
                assert (await refusal(call))[0] == 403

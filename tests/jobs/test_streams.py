import asyncio
import json
import signal

import aiohttp
import numpy as np
import psutil
import pytest

from ncsd import NcsdError
from ncsd.client import ApiError, BlockingClient, Client
from ncsd.jobs.streams import routes
from ncsd.jobs.streams.storage import StreamFiles, packed
from ncsd.solvers.grouse import Tracker
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.solvers.low_rank_cases import distance, subspace, vectors

RNG = np.random.default_rng(0)
TRUTH = subspace(RNG, 20, 2)
ROWS = vectors(RNG, TRUTH, 300, 0.6)
NAME = "../a b/{c}?é"


@pytest.fixture
async def fleet(tmp_path):
    async with live_fleet() as fleet:
        await fleet.add("a", state_dir=tmp_path)
        await fleet.ask("a").create_stream("s", dimension=20, rank=2)
        yield fleet


def url(fleet, path=""):
    return f"{fleet.nodes['a'].url}/v1/streams{path}"


async def refusal(call):
    with pytest.raises(ApiError) as caught:
        await call
    return caught.value.status, str(caught.value)


async def test_every_way_of_pushing_matches_the_tracker_in_process(fleet):
    node, tracker = fleet.ask("a"), Tracker(20, 2)
    rows = np.vstack([ROWS, vectors(RNG, subspace(RNG, 20, 2), 20, 0.6)])
    seen = np.flatnonzero(~np.isnan(rows[1]))
    singles = [
        {"vector": [None if np.isnan(x) else x for x in rows[0]]},
        {"vector": {"indices": seen.tolist(), "values": rows[1, seen].tolist()}},
    ]
    got = []
    for body in singles:
        reply = await http("POST", url(fleet, "/s/vectors"), json=body)
        got += json.loads(reply.body)["updates"]
    got += [dict(update) for update in await node.push("s", rows[2:300])]
    assert distance(np.array((await node.subspace("s")).basis), TRUTH) < 1e-6
    async with node.stream_socket("s") as socket:
        for row in rows[300:]:
            got += [dict(update) for update in await socket.push([row])]
    for reply, update in zip(got, map(tracker.update, rows), strict=True):
        assert reply == vars(update) | {"filled": update.filled.tolist()}
    assert [(s.name, s.vectors, s.changes) for s in await node.streams()] == [("s", 320, 1)]


async def test_a_long_json_batch_is_answered_exactly(fleet):
    rows, tracker = np.vstack([np.full(20, np.nan), *[ROWS] * 4]), Tracker(20, 2)
    body = json.dumps({"vectors": rows.tolist()}).replace("NaN", "null")
    reply = await http("POST", url(fleet, "/s/vectors"), data=body)
    assert reply.headers["Content-Type"] == "application/json"
    expected = [vars(each) | {"filled": each.filled.tolist()} for each in map(tracker.update, rows)]
    expected[0]["filled"] = [None] * 20
    assert json.loads(reply.body) == {"updates": expected}


async def test_a_bad_batch_is_refused_whole_and_a_useless_vector_changes_nothing(fleet):
    node = fleet.ask("a")
    assert (await node.push("s", [[None] * 20]))[0].filled == [None] * 20
    await node.push("s", ROWS)
    before = (await node.subspace("s")).basis
    for bad, cause in [
        ([1.0] * 19, "vector 1 has 19 entries, not 20"),
        (np.ones(21), "vector 1 has 21 entries, not 20"),
        ([np.inf] * 20, "entry 0 of vector 1 is infinite"),
        ({"indices": [20], "values": [1]}, "index past 19"),
        ({"indices": [1, 1], "values": [1, 2]}, "index twice"),
    ]:
        status, why = await refusal(node.push("s", [np.ones(20), bad]))
        assert status == 400
        assert cause in why
    updates = await node.push("s", [[np.nan] * 20, [0] * 20, [1] + [None] * 19])
    assert [update.residual for update in updates] == [None] * 3
    assert (await node.subspace("s")).basis == before


async def test_a_websocket_takes_json_and_outlives_a_bad_message(fleet):
    async with aiohttp.ClientSession() as web, web.ws_connect(url(fleet, "/s/socket")) as socket:
        await socket.send_str("{")
        await socket.send_json({"vector": [2] * 20})
        assert (await socket.receive_json())["status"] == 400
        assert (await socket.receive_json())["updates"][0]["filled"] == [2] * 20
        await fleet.ask("a").delete_stream("s")
        await socket.send_json({"vector": [2] * 20})
        assert (await socket.receive_json())["status"] == 404
        assert (await socket.receive()).type is aiohttp.WSMsgType.CLOSE
    assert (await refusal(fleet.ask("a").stream_socket("s").__aenter__()))[0] == 404


async def test_a_sender_that_does_not_read_is_held_back(fleet):
    node = fleet.ask("a")
    await node.create_stream("wide", dimension=50_000, rank=1)
    message = json.dumps({"vector": {"indices": [0, 1, 2], "values": [1, 2, 4]}})
    async with aiohttp.ClientSession() as web, web.ws_connect(url(fleet, "/wide/socket")) as socket:
        for _ in range(100):
            await socket.send_str(message)
        counts = [-1, 0]
        while counts[-1] != counts[-2] or not counts[-1]:
            await asyncio.sleep(0.3)
            counts.append((await node.streams())[1].vectors)
        assert counts[-1] < 50
        for _ in range(100):
            assert (await socket.receive()).type is aiohttp.WSMsgType.TEXT
    assert (await node.streams())[1].vectors == 100


async def test_a_push_that_was_given_up_does_not_answer_the_next(fleet):
    async with fleet.ask("a").stream_socket("s") as socket:
        for abandoned in [[1] * 20], [[1] * 19], [[1] * 20] * 5000:
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(0):
                    await socket.push(abandoned)
            assert [update.filled for update in await socket.push([[2] * 20])] == [[2] * 20]


async def test_a_sender_that_never_reads_is_cut_off(fleet, monkeypatch):
    monkeypatch.setattr(routes, "_SEND_TIMEOUT_S", 0.2)
    await fleet.ask("a").create_stream("wide", dimension=50_000, rank=1)
    message = json.dumps({"vector": {"indices": [0, 1, 2], "values": [1, 2, 4]}})
    async with aiohttp.ClientSession() as web, web.ws_connect(url(fleet, "/wide/socket")) as socket:
        for _ in range(100):
            await socket.send_str(message)
        ends = socket.get_extra_info("peername"), socket.get_extra_info("sockname")
        held = psutil.Process().net_connections
        await eventually(lambda: ends not in [(c.laddr, c.raddr) for c in held()], within_s=20)


async def test_pushes_past_the_queue_are_told_to_wait(fleet, monkeypatch):
    monkeypatch.setattr(routes, "MAX_WAITING_PUSHES", 2)
    node = fleet.ask("a")
    ends = await asyncio.gather(*(node.push("s", ROWS) for _ in range(8)), return_exceptions=True)
    refused = [end.status for end in ends if isinstance(end, ApiError)]
    assert set(refused) == {429}
    assert (await node.streams())[0].vectors == (8 - len(refused)) * len(ROWS)


async def test_limits_and_clashes_are_refused(fleet):
    node = fleet.ask("a")
    for index in range(3):
        await node.create_stream(f"big{index}", dimension=100_000, rank=10)
    for status, call in [
        (409, node.create_stream("s", dimension=20, rank=2)),
        (400, node.create_stream("t", dimension=2, rank=2)),
        (413, node.create_stream("t", dimension=100_000, rank=11)),
        (429, node.create_stream("t", dimension=100_000, rank=10)),
        (413, node.push("big0", [{"indices": [], "values": []}] * 11)),
        (404, node.push("t", [[1, 2]])),
    ]:
        assert (await refusal(call))[0] == status


async def test_streams_survive_a_restart_and_a_damaged_one_comes_back_as_it_was_made(
    fleet, tmp_path
):
    (damaged,) = tmp_path.glob("streams/*.npz")
    node, tracker = fleet.ask("a"), Tracker(20, 2)
    (as_made,) = await node.streams()
    await node.push(as_made.name, ROWS[:50])
    for name in (NAME, "deleted"):
        await node.create_stream(name, dimension=20, rank=2)
        await node.push(name, ROWS[:50])
    await node.delete_stream("deleted")
    await fleet.nodes["a"].stop()
    damaged.write_bytes(damaged.read_bytes()[:500])
    await fleet.add("a", state_dir=tmp_path)
    node = fleet.ask("a")
    streams = {stream.name: stream for stream in await node.streams()}
    assert (streams.keys(), streams["s"]) == ({NAME, "s"}, as_made)
    assert "state-damaged" in [problem.code for problem in (await node.status()).problems]
    expected = [tracker.update(row).filled.tolist() for row in ROWS[:60]]
    assert [update.filled for update in await node.push(NAME, ROWS[50:60])] == expected[50:]
    assert len(list(damaged.parent.glob("*.damaged-*"))) == 1


@pytest.mark.slow
def test_one_damaged_bit_is_mended_from_the_copy_or_changes_nothing(tmp_path):
    files, tracker, rng = StreamFiles(tmp_path), Tracker(600, 2), np.random.default_rng(1)
    files.save("s", whole := packed("s", tracker))
    (path,) = tmp_path.glob("streams/*.npz")
    # Every bit of the zip's records of one array, and of that header's start; elsewhere, a sample.
    local, central = whole.index(b"basis.npy"), whole.rindex(b"basis.npy")
    places = [*range(local - 30, local + 50), *range(central - 46, central), *range(-22, 0)]
    bits = [8 * place + bit for place in places for bit in range(8)]
    for bit in [*bits, *rng.integers(8 * len(whole), size=100)]:
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        ((_, loaded),) = files.load()
        np.testing.assert_equal(loaded.state(), tracker.state())
        for aside in path.parent.glob("*.damaged-*"):
            assert (aside.read_bytes(), path.read_bytes()) == (damaged, whole)
            aside.unlink()


@pytest.mark.parametrize("what", ["streams/*.npz", "streams"])
async def test_what_cannot_be_read_is_left_alone_and_not_written_over(
    fleet, tmp_path, what, caplog
):
    await fleet.ask("a").push("s", ROWS)
    await fleet.nodes["a"].stop()
    (path,) = tmp_path.glob(what)
    path.rename(healthy := tmp_path / "healthy")
    path.symlink_to(path)  # root may read whatever the mode, but it cannot follow a loop
    await fleet.add("a", state_dir=tmp_path)
    node = fleet.ask("a")
    assert f"cannot read {path}" in caplog.text
    for call in node.push("s", ROWS), node.create_stream("s", dimension=20, rank=2):
        status, why = await refusal(call)
        assert (status, "cannot read" in why) == (503, True)
    await fleet.nodes["a"].stop()
    assert not list(tmp_path.rglob("*.damaged-*"))
    path.unlink()
    healthy.rename(path)
    await fleet.add("a", state_dir=tmp_path)
    assert [stream.vectors for stream in await fleet.ask("a").streams()] == [len(ROWS)]


def test_a_file_from_a_later_release_is_left_alone(tmp_path):
    (tmp_path / "streams").mkdir()
    np.savez(file := tmp_path / "streams" / "x.npz", format=2)
    with pytest.raises(NcsdError, match="from a newer ncsd"):
        list(StreamFiles(tmp_path).load())
    assert file.exists()


async def test_a_stream_that_cannot_be_saved_works_and_says_so(tmp_path):
    (tmp_path / "streams").touch()
    async with live_fleet() as fleet:
        await fleet.add("a", state_dir=tmp_path)
        node = fleet.ask("a")
        assert "cannot be saved" in (await node.create_stream("s", dimension=20, rank=2)).problem
        assert len(await node.push("s", ROWS)) == len(ROWS)
        (tmp_path / "streams").unlink()
    assert [tracker.vectors for _, tracker in StreamFiles(tmp_path).load()] == [len(ROWS)]


@pytest.mark.slow
async def test_a_killed_node_comes_back_with_its_streams(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    async with live_fleet() as fleet, Client(f"http://{address}") as node:
        flags = "node", "--server", fleet.url, "--listen", address, "--state-dir", tmp_path
        with ncsd_process(*flags) as process:
            await eventually(lambda: node.create_stream("s", dimension=20, rank=2))
            await node.push("s", ROWS)
            await eventually(lambda: next(StreamFiles(tmp_path).load())[1].vectors)
            process.end(signal.SIGKILL)
        with ncsd_process(*flags), BlockingClient(f"http://{address}") as blocking:
            await eventually(node.streams)
            assert distance(np.array(blocking.subspace("s").basis), TRUTH) < 1e-6

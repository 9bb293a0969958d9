"""A host's name, key, address and state folder."""

import json
import stat

import pytest

from ncsd import NcsdError
from ncsd.node.state import NodeState
from ncsd.wire.problems import NameTaken
from tests.fleets import eventually, live_fleet
from tests.records import positions, register


async def test_the_keys_holder_moves_and_answers_at_once_from_its_saved_position(tmp_path):
    async with live_fleet(2, lease_s=600) as fleet:
        await fleet.add("mover", state_dir=tmp_path, crashes=True)
        await fleet.filled(3)
        await fleet.nodes["mover"].stop()
        moved = await fleet.add("mover", state_dir=tmp_path)
        assert (await fleet.ask("mover").status()).node.positioned

        async def has_moved():
            return (await fleet.client.host("mover")).address == f"127.0.0.1:{moved.port}"

        await eventually(has_moved)


@pytest.mark.slow
async def test_a_rebuilt_host_is_refused_unless_it_may_take_over():
    async with live_fleet(lease_s=4) as fleet:
        old = await fleet.add("a", crashes=True)
        await fleet.filled(1)
        with pytest.raises(NameTaken, match="--take-over"):
            await (await fleet.add("a")).task
        new = await fleet.add("a", take_over=True)

        async def is_waiting():
            return [p.code for p in (await fleet.ask("a").status()).problems] == ["name-taken"]

        await eventually(is_waiting)
        assert (await fleet.client.host("a")).address.endswith(str(old.port))
        await old.stop()

        async def has_taken_over():
            return (await fleet.client.host("a")).address.endswith(str(new.port))

        await eventually(has_taken_over)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["a full disk", "a disk that stays full", "a damaged key"])
async def test_a_node_that_has_lost_its_key_waits_for_its_name(tmp_path, fault):
    async def codes():
        return {problem.code for problem in (await fleet.ask("a").status()).problems}

    async def is_waiting():
        assert not node.task.done(), node.task.result()
        return "name-taken" in await codes()

    async def has_its_name():
        return (await fleet.client.host("a")).address.endswith(str(node.port))

    if fault != "a damaged key":
        (tmp_path / "key.new").mkdir()  # where the key is first written
    async with live_fleet(lease_s=4) as fleet:
        node = await fleet.add("a", state_dir=tmp_path, crashes=True)
        await eventually(has_its_name)
        await node.stop()
        if fault == "a full disk":
            (tmp_path / "key.new").rmdir()
        elif fault == "a damaged key":
            (tmp_path / "key.json").write_bytes(b"")
        for _ in range(2):  # the second start finds the new key that the first has saved
            await node.stop()
            node = await fleet.add("a", state_dir=tmp_path)
            await eventually(is_waiting)
        assert ("state-damaged" in await codes()) == (fault == "a damaged key")
        await eventually(has_its_name)
        await node.stop()

        if fault != "a disk that stays full":
            await register(fleet.url, "a")
            with pytest.raises(NameTaken):
                await (await fleet.add("a", state_dir=tmp_path)).task


async def test_the_advertised_address(tmp_path):
    (token := tmp_path / "token").write_text("a-long-token")
    async with live_fleet(token_file=token) as fleet:
        everywhere = await fleet.add("everywhere", listen="0.0.0.0:0")
        both = await fleet.add("both", listen="[::]:0", advertise="127.0.0.3")
        await fleet.filled(2)
        assert (await fleet.client.host("everywhere")).address == f"127.0.0.1:{everywhere.port}"
        assert (await fleet.client.host("both")).address == f"127.0.0.3:{both.port}"

        async def reach_each_other():
            nodes = [(await fleet.ask(name).status()).node for name in ("everywhere", "both")]
            return all(node.references and node.references[0].rtt_ms for node in nodes)

        await eventually(reach_each_other)
        await fleet.add("mapped", advertise="localhost:9")

        async def is_mapped():
            return (await fleet.client.host("mapped")).address == "localhost:9"

        await eventually(is_mapped)


def test_state_is_kept_for_its_owner_alone(tmp_path):
    first = NodeState(tmp_path, "a")
    first.save(positions()[0])
    second = NodeState(tmp_path, "a")
    assert (second.key, second.restored) == (first.key, positions()[0])
    assert NodeState(tmp_path, "renamed").restored is None
    assert {stat.S_IMODE(file.stat().st_mode) for file in tmp_path.iterdir()} == {0o600}


@pytest.mark.parametrize("text", ["", "{", "[]", '{"format": 1, "name": "a", "position": "AAAA"}'])
def test_a_damaged_position_is_set_aside_and_the_key_is_kept(tmp_path, caplog, text):
    key = NodeState(tmp_path, "a").key
    (tmp_path / "position.json").write_text(text)
    state = NodeState(tmp_path, "a")
    assert (state.key, state.restored) == (key, None)
    assert [file.read_text() for file in tmp_path.glob("*.damaged-*")] == [text]
    assert "set aside" in caplog.text


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    (tmp_path / "key.json").write_text(text := json.dumps({"format": 2, "keys": []}))
    with pytest.raises(NcsdError, match="format 2, from a newer ncsd"):
        NodeState(tmp_path, "a")
    assert [file.read_text() for file in tmp_path.iterdir()] == [text]


@pytest.mark.slow
async def test_a_full_disk_stops_no_answers_and_spoils_no_file(tmp_path):
    NodeState(tmp_path, "a").save(positions()[0])
    before = (tmp_path / "position.json").read_bytes()
    (tmp_path / "position.new").symlink_to("/dev/full")
    state = NodeState(tmp_path, "a")
    state.save(positions()[1])
    assert "No space left" in state.trouble
    assert (tmp_path / "position.json").read_bytes() == before

    (tmp_path / "key.json").unlink()
    (tmp_path / "key.new").symlink_to("/dev/full")
    async with live_fleet() as fleet:
        await fleet.add("a", state_dir=tmp_path)
        assert "state-unwritable" in [p.code for p in (await fleet.ask("a").status()).problems]
        await fleet.filled(1)

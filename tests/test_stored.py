"""What each released version wrote must open for good. Never change a file under ``stored``.

Those of v1 hold hosts of a synthetic world, and a stream and a regression of a few made-up rows.
Those of sweep1 hold the first formats of the sweep, with two made-up pairs.
"""

import shutil

import numpy as np
import pytest

from ncsd.files import read_table
from ncsd.node.state import NodeState
from tests.fleets import live_fleet
from tests.records import key_of, renew
from tests.support import ROOT, run_ncsd

EPOCH = 69507594049120


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1")


async def test_a_servers_state_gives_the_same_answers(v1):
    async with live_fleet(state_dir=v1 / "server") as fleet:
        assert (await fleet.client.status()).fleet.epoch == EPOCH
        assert (await fleet.client.host("a")).tags == ["role=db"]
        assert (await fleet.client.distance("a", "b")).rtt_ms == 4.5
        for model, expected in (("refined", (0.9551, 1.0029)), ("rnc", (18.2019, 31.8949))):
            answer = await fleet.client.distance("a", "c", model=model)
            assert (answer.rtt_ms, answer.high_ms) == pytest.approx(expected, abs=2e-4)
        assert not (await renew(fleet.url, "a")).resend


async def test_a_nodes_key_position_and_streams(v1):
    state = NodeState(v1 / "node", "a")
    assert (state.key, state.restored.epoch) == (key_of("a"), EPOCH)
    async with live_fleet() as fleet:
        await fleet.add("a", state_dir=v1 / "node")
        (update,) = await fleet.ask("a").push("plant", [[10, 20, 30, None]])
    assert update.filled[3] == pytest.approx(40, rel=0.02)


def test_a_saved_tracker(v1):
    np.save(v1 / "next.npy", [[10, 20, 30, np.nan]])
    run_ncsd("track", "next.npy", "--rank", 1, "--state", "tracker.npz", "--out", "o.npy", cwd=v1)
    assert np.load(v1 / "o.npy")[0, 3] == pytest.approx(40, rel=0.02)


def test_saved_regression_weights(v1):
    (v1 / "new.csv").write_text("y,x\n5,2\n")
    run_ncsd(
        "regress", "--weights", "weights.npz", "--features", "new.csv", "--out", "o.csv", cwd=v1
    )
    assert read_table(v1 / "o.csv").values[0] == pytest.approx([7, 4], rel=1e-3)


@pytest.fixture
def sweep1(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/sweep1", tmp_path / "sweep1")


async def test_a_servers_swept_pairs(sweep1):
    async with live_fleet(state_dir=sweep1 / "server") as fleet:
        for pair in ("ab", "ba"):
            answer = await fleet.client.distance(*pair)
            assert (answer.source, answer.rtt_ms) == ("measured", 12.5)
        assert (await fleet.client.distance("a", "c")).source == "unreachable"


async def test_a_nodes_swept_pairs(sweep1):
    assert NodeState(sweep1 / "node", "a").incarnation == 7
    async with live_fleet() as fleet:
        await fleet.server.stop()
        await fleet.add("a", state_dir=sweep1 / "node")
        answer = await fleet.ask("a").distance(None, "b")
    assert (answer.source, answer.rtt_ms) == ("measured", 12.5)

"""``ncsd simulate``, as a user runs it."""

import asyncio
import json
import os
import re
import resource
import signal

import numpy as np
import psutil
import pytest

from ncsd.client import Client
from ncsd.simulation.swarm.scenario import Faults, Scenario
from ncsd.simulation.swarm.simulation import Simulation
from ncsd.simulation.swarm.workers import Workers
from ncsd.simulation.worlds import synthetic_world
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.support import run_ncsd


def limit_files(soft, hard):
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@pytest.mark.slow
async def test_it_fills_prints_a_working_curl_line_and_ends_on_ctrl_c():
    flags = "--nodes", 44, "--listen", "127.0.0.1:0"
    options = {"start_new_session": True, "preexec_fn": limit_files(64, 260)}
    with ncsd_process("simulate", *flags, **options) as process:
        line = await eventually(lambda: re.search(r"curl '(.*)'", process.log()))
        answer = json.loads((await http("GET", line[1])).body)
        assert answer["low_ms"] <= answer["rtt_ms"] <= answer["high_ms"]
        os.killpg(process.popen.pid, signal.SIGINT)
        assert await asyncio.to_thread(process.popen.wait, 60) == 0
        assert "synthetic world: 44 of 44 hosts positioned" in process.log()
        error = re.search(r"never saw: median error ([\d.]+)%", process.log())
        assert float(error[1]) < 15


async def test_it_replays_a_file_with_its_names_and_leaves_nothing_behind_when_killed(tmp_path):
    (file := tmp_path / "rtt.csv").write_text(
        ",Zürich,São Paulo,c\nZürich,0,200,10\nSão Paulo,200,0,190\nc,10,190,0\n"
    )
    address = f"127.0.0.1:{free_port()}"
    with ncsd_process("simulate", "--matrix", file, "--listen", address) as process:
        async with Client(address) as client:
            answer = await eventually(lambda: client.distance("Zürich", "São Paulo"))
        assert answer.rtt_ms == pytest.approx(200, rel=0.1)
        children = psutil.Process(process.popen.pid).children()
        process.end(signal.SIGKILL)

        def all_ended():
            try:
                return all(not c.is_running() or c.status() == "zombie" for c in children)
            except psutil.NoSuchProcess:
                return False

        assert children
        await eventually(all_ended)


@pytest.mark.slow
async def test_a_partition_makes_pairs_unreachable_until_it_heals():
    address, names = f"127.0.0.1:{free_port()}", [f"host-{row}" for row in range(4)]
    flags = "--nodes", 4, "--listen", address, "--partition", "4-14"
    with ncsd_process("simulate", *flags) as process:
        async with Client(address) as client:

            async def unreachable_pairs(count):
                return (
                    np.array((await client.matrix(names)).source) == "unreachable"
                ).sum() == count

            await eventually(lambda: unreachable_pairs(8))
            await eventually(lambda: unreachable_pairs(0))
        told = re.findall(r"fault (\w+): a cut between two random halves", process.log())
        assert told == ["begins", "ends"]


async def test_hosts_that_a_user_adds_are_not_counted_among_the_simulated():
    async def send(_):
        return 5.0

    world = synthetic_world(2, seed=0)
    scenario = Scenario(world=world, names=["a", "t"], seed=0, faults=Faults(), targets={1})
    async with live_fleet(target_networks=("127.0.0.0/30",), lease_s=1) as fleet:
        for name in "a", "own-node":
            await fleet.add(name, to_targets=send)
        for name, ip in ("t", "127.0.0.2"), ("own-target", "127.0.0.3"):
            await fleet.client.add_target(name, f"{ip}:9")
        await fleet.filled(4)
        simulation = Simulation(fleet.url, scenario, Workers(scenario), fleet.client)
        assert (await simulation.read(0)).positioned == 2


@pytest.mark.slow
async def test_churn_ends_hosts_and_rebuilds_them():
    address, seen = f"127.0.0.1:{free_port()}", set()
    with ncsd_process("simulate", "--nodes", 8, "--listen", address, "--churn", 4, "--lease", 3):
        async with Client(address) as client:

            async def one_is_back():
                seen.update((host.name, host.address) for host in await client.hosts())
                return len(seen) > len({name for name, _ in seen})

            await eventually(one_is_back, within_s=120)


@pytest.mark.slow
async def test_loss_and_liars_show_in_the_answers(tmp_path):
    np.save(file := tmp_path / "flat.npy", 50 * (1 - np.eye(4)))
    address, names = f"127.0.0.1:{free_port()}", [f"host-{row}" for row in range(4)]
    faults = "--loss", 0.2, "--liars", 0.25
    with ncsd_process("simulate", "--matrix", file, "--listen", address, *faults):
        async with Client(address) as client:

            async def one_lies_and_probes_are_lost():
                links = [(await client.host(name)).references for name in names]
                assert [len(each) for each in links] == [3] * 4
                lying = [any(abs((k.rtt_ms or 50) - 50) > 5 for k in each) for each in links]
                return sum(lying) == 1 and any(k.loss for each in links for k in each)

            await eventually(one_lies_and_probes_are_lost)


def test_json_is_alone_on_standard_output():
    flags = "--nodes", 2, "--duration", 1, "--listen", "127.0.0.1:0", "--json"
    result = json.loads(run_ncsd("simulate", *flags).stdout)
    assert (result["world"], result["nodes"], result["pairs"]) == ("synthetic world", 2, 0)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--nodes", 2001], "from 1 to 2,000"),
        (["--nodes", 500], "ulimit -Hn"),
        (["--partition", "9-3"], "like 30-60"),
        (["--matrix", "absent.csv"], "absent.csv"),
        (["--duration", 0], "--duration"),
        (["--cut", "europe@9", "--duration", 5], "when --duration is over"),
    ],
)
def test_bad_input(flags, cause):
    options = {"code": 1, "preexec_fn": limit_files(300, 300)}
    assert cause in run_ncsd("simulate", "--listen", "127.0.0.1:0", *flags, **options).stderr


@pytest.mark.slow
async def test_no_worker_takes_ctrl_c_for_itself():
    with ncsd_process("simulate", "--nodes", 2, "--listen", "127.0.0.1:0") as process:
        await eventually(lambda: "Simulating" in process.log())
        children = psutil.Process(process.popen.pid).children()
        assert children
        for child in children:
            child.send_signal(signal.SIGINT)
        await eventually(lambda: "Every host" in process.log() or process.popen.poll())
        assert "Every host is positioned" in process.log()


@pytest.mark.slow
async def test_faults_between_groups_reach_every_worker_and_are_not_scored(tmp_path):
    names = [f"{zone}:{k}" for zone in ("a", "b", "c") for k in range(4)]
    rows = [",".join([x, *("0" if x == y else "20" for y in names)]) for x in names]
    (file := tmp_path / "rtt.csv").write_text("\n".join([",".join(["", *names]), *rows]))
    address = f"127.0.0.1:{free_port()}"
    flags = "--matrix", file, "--listen", address, "--lease", 6, "--probe-interval", 0.05
    faults = "--shift", "a:*,c:*@0:40", "--cut", "a:*,b:*@2", "--lossy", "b:0@0-1"
    # So few files make two workers.
    with ncsd_process("simulate", *flags, *faults, preexec_fn=limit_files(140, 140)) as process:
        await eventually(lambda: "event host-joined: 12 hosts" in process.log())
        async with Client(address) as client:

            async def answers_show_them():
                found = np.array((await client.matrix(names)).rtt_ms, float)
                assert np.isnan(found).sum() == np.isnan(found[:8, :8]).sum() == 32
                return np.allclose([found[:4, 8:], found[8:, :4]], 60, rtol=0.1)

            await eventually(answers_show_them)
        scored = re.compile(r"12/12 positioned.* percentile ([\d.]+)%")
        score = await eventually(lambda: scored.search(process.log()))
        log = process.log()
    assert "fault begins: a cut between a:* and b:*" in log
    assert "fault ends: a loss of 30% between b:0 and the rest" in log
    assert float(score[1]) < 10

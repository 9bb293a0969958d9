"""Summaries, and a link's loss, from real daemons."""

import asyncio
import json

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from ncsd import InputError
from ncsd.client import ApiError
from ncsd.diagnosis.summaries import MAX_GROUPS, MAX_METRIC_GROUPS
from ncsd.mesh.timing import Timing
from ncsd.server.watch import summaries
from ncsd.simulation.worlds import World
from tests.faults import between, cut, lossy
from tests.fleets import eventually, http, live_fleet
from tests.records import POSITIONS, register
from tests.support import run_ncsd

ODD = 'a"\\{b}'


async def series(url, name):
    text = (await http("GET", f"{url}/metrics")).body.decode()
    samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
    return {
        tuple(s.labels[k] for k in sorted(s.labels)): s.value for s in samples if s.name == name
    }


async def test_a_summary_is_the_matrix_by_groups_and_a_sample_is_close(monkeypatch):
    monkeypatch.setattr(summaries, "_KEPT_COSTS", 0)
    names, zones = [f"h{n}" for n in range(30)], np.array(["x", ODD, "x"] * 10)
    async with live_fleet(lease_s=600) as fleet:
        for place, name in enumerate(names):
            links = {"h1": None} if place == 0 else {}
            await register(fleet.url, name, place, links, tags=(f"zone={zones[place]}",))
        await register(fleet.url, "untagged", 31)
        rtt_ms = np.array((await fleet.client.matrix(names)).rtt_ms, float)
        np.fill_diagonal(rtt_ms, np.nan)
        found = await fleet.client.summary("zone")
        assert (len(found.groups), found.sampled, found.keys) == (4, False, ["zone"])
        assert found.hint == "left out: 1 of the hosts, which have no tag 'zone=...'"
        for group in found.groups:
            block = rtt_ms[np.ix_(zones == group.from_, zones == group.to)]
            figures = group.min_ms, group.median_ms, group.p90_ms, group.max_ms
            assert figures == pytest.approx(np.nanquantile(block, [0, 0.5, 0.9, 1]), abs=1e-3)
            same = group.from_ == group.to
            assert (group.pairs, group.unreachable) == (block.size - same * len(block), not same)
            assert (group.loss, group.probes) == (None, 0)
        medians = await series(fleet.url, "ncsd_fleet_rtt_seconds")
        assert medians[ODD, "median", "x"] == pytest.approx(found.groups[1].median_ms / 1000)

        shown = await asyncio.to_thread(run_ncsd, "summary", "--json", "--url", fleet.url)
        (whole,) = json.loads(shown.stdout)["groups"]
        assert (whole["from"], whole["pairs"], whole["unreachable"]) == (None, 31 * 30, 2)
        assert "did you mean 'zone'" in (await fleet.client.summary("zones")).hint

        monkeypatch.setattr(summaries, "SAMPLED_HOSTS", 24)
        rough = await fleet.client.summary("zone")
        assert (rough.sampled, rough.groups[1].pairs) == (True, found.groups[1].pairs)
        assert rough.groups[1].median_ms == pytest.approx(found.groups[1].median_ms, rel=0.2)


async def test_groups_are_limited():
    async with live_fleet(lease_s=600, metrics_by="id") as fleet:
        assert (await fleet.client.summary()).groups[0].pairs == 0
        for n in range(MAX_GROUPS + 1):
            await register(fleet.url, f"h{n}", n % POSITIONS, tags=(f"id={n}",))
        with pytest.raises((ApiError, InputError), match="129 values, and a summary takes at most"):
            await fleet.client.summary("id")
        sources = {labels[0] for labels in await series(fleet.url, "ncsd_fleet_cut_ratio")}
        assert (len(sources), "(other)" in sources) == (MAX_METRIC_GROUPS + 1, True)


@pytest.mark.slow
async def test_loss_is_current_everywhere_and_a_node_repeats_what_is_suspect():
    side = np.arange(4) // 2
    world = World(np.full((4, 4), 10.0), [(f"side={s}",) for s in side], jitter=0.02)
    pairs = between(side == 0, side == 1)
    options = {"probe_interval_s": 0.03, "timing": Timing(timeout_s=0.3)}
    async with live_fleet(
        4, world=world, lease_s=2, metrics_by="side", node_options=options
    ) as fleet:
        node = fleet.ask("host-0")

        async def shows(check):
            for client in fleet.client, node, fleet.ask("host-1"):
                link = next(
                    r for r in (await client.host("host-0")).references if r.name == "host-2"
                )
                assert check(link), link
            return True

        fleet.emulator.world = lossy(world, pairs, 0.3)
        await eventually(lambda: shows(lambda r: 0.2 < r.loss < 0.5 and r.probes == 32))
        within, across, *_ = (await node.summary("side")).groups
        assert (within.loss, across.loss > 0, across.jitter_ms > 0) == (0, True, True)
        losses = await series(fleet.nodes["host-0"].url, "ncsd_node_loss_ratio")
        assert (losses["0", "0"], losses["0", "1"] > 0) == (0, True)

        fleet.emulator.world = cut(world, pairs)

        async def is_one_problem():
            return [
                problem.code
                for problem in (await fleet.client.status()).problems
                if problem.code != "loss"
            ] == ["cut"]

        await eventually(is_one_problem)

        async def is_suspect():  # a cut may be found before all of its hosts have reported
            return (await node.distance(None, "host-2", source="predicted")).suspect

        await eventually(is_suspect, 10)
        assert not (await node.distance(None, "host-1", source="predicted")).suspect
        fleet.emulator.world = world
        await eventually(lambda: shows(lambda r: r.rtt_ms and r.loss == 0 and r.probes))

"""The page's view of the network: zones, events, cuts, loss and silent hosts."""

import asyncio

import pytest
from axe_playwright_python.async_playwright import Axe
from playwright.async_api import expect

from ncsd.server.registry import Registry
from ncsd.server.watch import watcher
from ncsd.service.tasks import background
from tests.fleets import live_fleet
from tests.listeners import Listener
from tests.records import POSITIONS, register, samples_of
from tests.server.test_page import HTML_TAG, browser, fleet_of, report, rows, visiting

__all__ = ["browser"]
pytestmark = pytest.mark.asyncio(loop_scope="module")

CLIPPED = "all => all.filter(each => each.scrollWidth > each.clientWidth + 1).length"


async def test_the_table_agrees_with_the_summary_by_any_key_or_none(browser):
    async with fleet_of(0) as fleet:
        await register(fleet.url, "plain", 0)
        async with visiting(browser, fleet.url) as page:
            heads, cells = page.locator("#zones thead th"), page.locator("#zones tbody td")
            await expect(heads).to_have_text(["all hosts"])
            await expect(page.locator("#zones .remark")).to_contain_text("--tag zone=")
            for k in range(4):
                tags = f"zone={[HTML_TAG, 'b'][k % 2]}", "app=db"
                await register(fleet.url, f"host-{k}", k + 1, tags=tags)
            await expect(page.locator("#zones td[title*='2 pairs']")).to_have_count(2)
            await expect(heads).to_have_text([HTML_TAG, "b"])
            groups = (await fleet.client.summary("zone")).groups
            assert [float(text) for text in await cells.all_inner_texts()] == pytest.approx(
                [group.median_ms for group in groups], rel=0.006
            )
            await cells.nth(1).click()
            await expect(page.locator("#zones .detail")).to_contain_text(f"{HTML_TAG} → b: 4 pairs")
            await page.select_option("#zones [name=by]", "app")
            await expect(heads).to_have_text(["db"])
            assert await page.locator("main script").count() == 0


async def test_of_a_hundred_groups_the_troubled_come_first_and_too_many_are_refused(browser):
    async with fleet_of(0) as fleet:
        for k in range(130):
            tags, links = (f"zone=z{k % 100}", f"id={k}"), {"h88": None} if k == 77 else {}
            await register(fleet.url, f"h{k}", k % POSITIONS, links, tags=tags)
        async with visiting(browser, fleet.url) as page:
            heads = page.locator("#zones thead th")
            await expect(heads).to_have_count(100)
            assert (await heads.all_text_contents())[:5] == ["z77", "z88", "z0", "z1", "z2"]
            assert await page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            await page.fill("#zones input", "z88, Z77")
            await expect(page.locator("#zones tbody td")).to_have_text(["·", "cut", "cut", "·"])
            await page.select_option("#zones [name=by]", "id")
            await expect(page.locator("#zones .error")).to_contain_text("give a coarser one")
            await page.select_option("#zones [name=by]", "")
            await expect(heads).to_have_text(["all hosts"])


@pytest.mark.slow
async def test_a_silent_host_is_named_and_is_on_the_timeline(browser):
    async with live_fleet(lease_s=2) as fleet, visiting(browser, fleet.url) as page:
        await expect(page.locator("#timeline .message")).to_have_text("No events yet.")
        await register(fleet.url, HTML_TAG, 0)
        await expect(page.locator("#tile-health")).to_have_text(f"Health1 silent{HTML_TAG}")
        await expect(page.locator("#silent li")).to_contain_text(HTML_TAG)
        await expect(page.locator("#timeline .badge")).to_have_text(["host silent", "host joined"])
        await page.select_option("#timeline select", "network")
        await expect(page.locator("#timeline li")).to_have_count(0)


@pytest.mark.slow
async def test_a_cut_and_loss_show_everywhere_under_whole_names(browser, monkeypatch):
    # Leases of an hour outlast a busy machine, but the server must still look soon and often.
    monkeypatch.setattr(watcher, "_LOOKS_PER_LEASE", 10_000)
    monkeypatch.setattr(Registry, "excuse", lambda *_: None)
    west, east, north = (
        [f"gcp:europe-{zone}4-a:web-{k}" for k in range(10, 14)]
        for zone in ("west", "east", "north")
    )
    names, unprobed = west + east + north[:3], (west[0], east[0])
    async with fleet_of(0) as fleet:

        async def publish(name):
            links = {east[1]: None} if name == west[1] else {}
            tags = (f"zone={name.split(':')[1]}",)
            await register(fleet.url, name, names.index(name), links, tags=tags)

        async def keep_probing():
            while True:
                await probe()
                await asyncio.sleep(0.5)

        async def probe():
            for name in names:
                outcomes = []
                for peer in set(names) - {name} - set(unprobed if name in unprobed else ()):
                    for turn in range(1, 8):
                        if {name, peer} <= {*west, *east} and (name in west) != (peer in west):
                            outcomes.append((peer, turn))
                        elif name in north and peer in west and turn % 2 == 0:
                            outcomes.append((peer, 1))
                        else:
                            outcomes.append((peer, 0))
                await report(fleet, name, **samples_of(outcomes))

        for name in names:
            await publish(name)
        options = {"color_scheme": "dark", "viewport": {"width": 340, "height": 800}}
        async with (
            background(keep_probing()),
            visiting(browser, fleet.url, pair=unprobed, **options) as page,
        ):
            await expect(page.locator("#tile-health")).to_have_text("Health1 cutand 1 lossy link")
            await expect(page.locator("#problems strong")).to_have_text(["Network"] * 2)
            await expect(page.locator("#heat .marks li")).to_have_text(
                ["unreachable 2", "suspect 30", "lossy 24"]
            )
            await expect(page.locator("#pair .badge")).to_have_text("suspect")
            await expect(page.locator("#nearest li:last-child .badge")).to_have_text("suspect")
            await expect(page.locator("#pair .doubt")).to_be_visible()
            await expect(page.locator("#zones td.cut")).to_have_text(["cut"] * 2)
            await expect(page.locator("#zones td.lossy")).to_contain_text(["% lost"])
            await expect(rows(page, "hosts")).to_have_text(sorted(names))
            assert await page.locator(".host").evaluate_all(CLIPPED) == 0
            assert await page.evaluate("document.documentElement.scrollWidth") <= 340
            audit = await Axe().run(page, options={"preload": False})
            assert not audit.violations_count, audit.generate_report()


async def test_a_target_is_marked_in_the_list_and_on_the_map(browser):
    async with live_fleet(2, target_networks=("127.0.0.1",), lease_s=2) as fleet:
        with Listener() as db:
            await fleet.client.add_target("db", db.address)
            await fleet.filled(3)
            async with visiting(browser, fleet.url) as page:
                row = page.locator("#hosts .rows button", has_text="db")
                await expect(row.locator(".badge")).to_have_text("target")
                await expect(page.locator(".dot.square")).to_have_count(1)
                await row.click()
                await expect(page.locator("#nearest .facts")).to_contain_text("target · ")

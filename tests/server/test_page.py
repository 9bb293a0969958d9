"""The web page, in headless Chromium, against real servers."""

import re
import socket
from contextlib import asynccontextmanager
from urllib.parse import urlencode

import aiohttp
import pytest
import pytest_asyncio
from aiohttp import web
from aiohttp.test_utils import TestServer as Listener
from axe_playwright_python.async_playwright import Axe
from playwright.async_api import async_playwright, expect

from ncsd.server.page import overview
from ncsd.service import on_demand
from ncsd.wire.fleet import Report
from ncsd.wire.status import Finding, RouteChange
from tests.browser import launch
from tests.fleets import PATIENCE_S, live_fleet
from tests.records import POSITIONS, register, renew
from tests.support import program

pytestmark = pytest.mark.asyncio(loop_scope="module")
expect.set_options(timeout=1000 * PATIENCE_S / 2)

HTML_NAME = "<img src=x onerror=\"document.title='run'\">&amp;/?#%"
HTML_TAG = "</span><script>document.title='run'</script>"
COLOURS = """canvas => new Set(new Uint32Array(
    canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.buffer)).size"""
# The longest run of dark, opaque pixels in a row, which only a label makes long.
LONGEST_INK = """async canvas => {
    await new Promise(requestAnimationFrame);
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const {data} = copy.getImageData(0, 0, canvas.width, canvas.height);
    let [run, longest] = [0, 0];
    for (let at = 0; at < data.length; at += 4) {
        run = data[at + 2] < 60 && data[at] < 60 && data[at + 3] === 255 ? run + 1 : 0;
        longest = Math.max(longest, run);
    }
    return longest;
}"""


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with async_playwright() as playwright:
        yield await launch(playwright, program("chromium"))


@asynccontextmanager
async def visiting(browser, url, *, pair=None, **options):
    """The page must raise no error, break no policy and ask nothing outside its own folder."""
    async with await browser.new_context(**options) as context:
        page, faults, asked = await context.new_page(), [], []
        page.on("pageerror", faults.append)
        page.on("console", lambda m: "Failed to load" in m.text or faults.append(m.text))
        page.on("request", lambda request: asked.append(request.url))
        page.asked = asked
        await page.goto(f"{url}/#{urlencode(dict(zip(('from', 'to'), pair or ())))}")  # noqa: B905
        yield page
        assert not faults
        assert all(each.startswith(f"{url}/") for each in asked)


@asynccontextmanager
async def fleet_of(count, **options):
    async with live_fleet(lease_s=3600, **options) as fleet:
        for k in range(count):
            tags = (f"rack={k % 3}",)
            await register(fleet.url, f"host-{k:02}", k % POSITIONS, tags=tags, token=fleet.token)
        yield fleet


async def report(fleet, name, **fields):
    await renew(fleet.url, name, report=Report(**fields))


def rows(page, panel):
    return page.locator(f"#{panel} .rows .host")


def numbers_in(text):
    return [float(each) for each in re.findall(r"[0-9.]+", text.replace("90%", ""))]


async def test_a_live_fleet_fills_the_empty_page(browser):
    async with live_fleet() as fleet, visiting(browser, fleet.url) as page:
        await expect(page.locator("#empty")).to_contain_text(f"ncsd node --server {fleet.url}")
        await expect(page.locator("#panels")).to_be_hidden()
        await fleet.add("a", tags=("world=synthetic",))
        await fleet.add("b")
        await expect(rows(page, "hosts")).to_have_text(["a", "b"])
        await expect(page.locator("#pair .badge")).to_have_text("measured")
        await expect(page.locator("#synthetic")).to_be_visible()
        await expect(page.locator("#empty")).to_be_hidden()


async def test_the_panels_show_what_the_api_answers(browser):
    pair = "host-03", "host-11"
    async with fleet_of(30) as fleet:
        await report(fleet, "host-00", audits=[(0.1, True)] * 3 + [(0.5, False)])
        async with visiting(browser, fleet.url, pair=pair) as page:
            await expect(page.locator(".tile strong")).to_have_text(
                ["30", "0%", "10.0%", "38.0%", "75%", "All well"]
            )
            nearest = await fleet.client.nearest("host-03", k=7)
            await expect(rows(page, "nearest")).to_have_text([each.to for each in nearest])
            answer = await fleet.client.distance(*pair)
            await expect(page.locator("#pair .badge")).to_have_text("predicted")
            shown = await page.locator("#pair .figure strong, #pair .range").all_inner_texts()
            assert numbers_in(" ".join(shown)) == pytest.approx(
                [answer.rtt_ms, answer.low_ms, answer.high_ms], rel=0.006
            )
            await expect(page.locator("#predictions header")).to_contain_text("tested on 4 RTTs")
            await expect(page.locator("#pair .prediction")).to_be_empty()
            for panel in "map", "heat":
                assert await page.locator(f"#{panel} canvas").evaluate(COLOURS) > 50
            await expect(page.locator("#synthetic")).to_be_hidden()

            await page.fill("#to", "nobody")
            await page.press("#to", "Enter")
            await expect(page.locator("#pair .message")).to_contain_text("no host 'nobody'")
            await expect(page.locator("#pair .answer")).to_be_hidden()


@pytest.mark.slow
async def test_the_share_of_pairs_measured_and_its_growth(browser):
    async with fleet_of(1) as fleet, visiting(browser, fleet.url) as page:
        tile, chart = page.locator("#tile-measured"), page.locator(".growth")
        await expect(tile).to_contain_text("none counted yet")
        await expect(chart).to_be_hidden()
        await register(fleet.url, "b", 1, {"host-00": 9})
        await expect(tile).to_contain_text("100%none is predicted")
        await register(fleet.url, "c", 2)
        await expect(tile.locator("strong")).to_have_text("33.3%")
        await register(fleet.url, "c", 2, {"b": 7}, revision=2)
        await expect(tile.locator("strong")).to_have_text("66.6%")
        await expect(chart).to_have_accessible_name(re.compile(r"^33.3% were .* 66.6% are now$"))
        points = (await chart.locator("polyline").get_attribute("points")).split()
        assert (points[0], points[-1]) == ("0.00,66.67", "100.00,33.33")


async def test_a_measured_pair_has_its_interval_its_age_and_the_prediction(browser):
    pair = "a", "host-01"
    async with fleet_of(3) as fleet:
        await register(fleet.url, "a", 9, {"host-01": 900, "joining": 3})
        await register(fleet.url, "joining")
        async with visiting(browser, fleet.url, pair=pair) as page:
            await expect(page.locator("#pair .figure strong")).to_have_text("900 ms")
            await expect(page.locator("#pair .range")).to_contain_text("ms now")
            await expect(page.locator("#pair .basis")).to_have_text(re.compile(r"^Measured.* ago"))
            row = page.locator("#nearest [data-host=host-01]")
            await expect(row).to_contain_text("900 msmeasured <1 min ago")
            await expect(page.locator("#nearest [data-host=host-02] .quiet")).to_have_text(
                "predicted"
            )
            model = await fleet.client.distance(*pair, source="predicted")
            assert numbers_in(await page.inner_text("#pair .prediction")) == pytest.approx(
                [model.rtt_ms, model.low_ms, model.high_ms], rel=0.006
            )
            served, beside = [await m.bounding_box() for m in await page.locator(".mark").all()]
            assert beside["x"] < served["x"]

            await page.fill("#to", "joining")
            await page.press("#to", "Enter")
            await expect(page.locator("#pair .figure strong")).to_have_text("3 ms")
            await expect(page.locator("#pair .prediction")).to_be_empty()
            await expect(page.locator("#pair .model")).to_be_hidden()


async def test_measure_now_and_its_limit(browser, monkeypatch):
    monkeypatch.setattr(on_demand, "MAX_PER_HOST", 1)
    monkeypatch.setattr(on_demand, "WINDOW_S", 3600)
    async with (
        live_fleet(2) as fleet,
        visiting(browser, fleet.url, pair=("host-0", "host-1")) as page,
    ):
        outcome = page.locator("#pair .outcome")
        await expect(page.locator("#measure")).to_be_visible()
        await page.press("#measure", "Enter")
        await expect(outcome).to_have_text(re.compile(r"probes got [0-9.]+ ms"))
        await page.keyboard.press("Enter")
        await expect(outcome).to_contain_text("Try again in a few seconds")
        await expect(page.locator("#pair .badge")).to_have_text("measured")
        assert sum("max_age_s" in url for url in page.asked) == 2


async def test_measure_now_when_neither_host_can_be_asked(browser):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        async with fleet_of(0) as fleet:
            for place, name in enumerate(["a", HTML_NAME]):
                await register(fleet.url, name, place, address=f"127.0.0.1:{deaf.getsockname()[1]}")
            async with visiting(browser, fleet.url, pair=("a", HTML_NAME)) as page:
                outcome = page.locator("#pair .outcome")
                await page.click("#measure")
                await expect(outcome).to_contain_text("could not get either host to probe")
                await expect(outcome).to_contain_text(HTML_NAME)
                await expect(page.locator("#pair .badge")).to_have_text("predicted")
                await page.fill("#to", "a")
                await page.press("#to", "Enter")
                await expect(outcome).to_be_empty()
                await expect(page.locator("#measure")).to_be_hidden()


async def test_text_that_looks_like_html_stays_text(browser):
    async with fleet_of(0) as fleet:
        await register(fleet.url, HTML_NAME, 0, {"..": None}, tags=(HTML_TAG,))
        await register(fleet.url, "..", 1)
        change = RouteChange(host=HTML_NAME, age_s=5, references=(HTML_TAG,))
        problems = [Finding.of("<b>code</b>", HTML_TAG)]
        await report(fleet, HTML_NAME, problems=problems, route_changes=[change])
        async with visiting(browser, fleet.url, pair=("..", HTML_NAME)) as page:
            await expect(rows(page, "nearest")).to_have_text([HTML_NAME])
            await expect(page.locator("#pair .badge")).to_have_text("unreachable")
            for panel in "hosts", "problems", "changes":
                await expect(page.locator(f"#{panel}")).to_contain_text(HTML_NAME)
                await expect(page.locator(f"#{panel}")).to_contain_text(HTML_TAG)
            await expect(page.locator("#tile-health strong")).to_have_text("1 sick")
            await page.click("#problems button")
            await expect(page.locator("#nearest h2")).to_have_text(f"Nearest to {HTML_NAME}")
            await expect(page.locator("#nearest .facts")).to_contain_text("1 reference, 1 silent")
            await page.fill("#hosts input", "<script>")
            await expect(rows(page, "hosts")).to_have_text([HTML_NAME])
            assert await page.locator("main :is(img, script, b)").count() == 0
            assert await page.title() == "ncsd"


async def test_paging_and_search_reach_hosts_that_the_map_leaves_out(browser, monkeypatch):
    monkeypatch.setattr(overview, "MAX_MAP_HOSTS", 20)
    monkeypatch.setattr(overview, "MAX_HEAT_HOSTS", 10)
    async with fleet_of(60) as fleet, visiting(browser, fleet.url) as page:
        await expect(page.locator("#map header")).to_contain_text("A sample of 20 of 60 hosts")
        await expect(page.locator("#heat header")).to_contain_text("10 of 60 hosts")
        await expect(rows(page, "hosts")).to_have_count(50)
        assert await page.locator("#hosts .dot[style*=none]").count() == 0
        await page.click("#next")
        await expect(rows(page, "hosts")).to_have_text([f"host-{k}" for k in range(50, 60)])
        await page.fill("#hosts input", "RACK=1")
        await expect(rows(page, "hosts")).to_have_text([f"host-{k:02}" for k in range(1, 60, 3)])
        await page.fill("#hosts input", "nothing")
        await expect(page.locator("#hosts footer")).to_contain_text("No name or tag contains")


@pytest.mark.slow
async def test_the_keyboard_alone(browser):
    async with fleet_of(12) as fleet, visiting(browser, fleet.url) as page:
        await expect(rows(page, "hosts")).to_have_count(12)
        for key in "/", "ArrowDown", "ArrowDown", "ArrowDown", "Enter":
            await page.keyboard.press(key)
        await expect(page.locator("#nearest h2")).to_have_text("Nearest to host-02")

        await register(fleet.url, "a-newcomer", 20)
        await expect(rows(page, "hosts")).to_have_count(13)
        await expect(page.locator(":focus")).to_contain_text("host-02")

        await page.focus("#heat canvas")
        for key in "ArrowRight", "ArrowRight", "Enter":
            await page.keyboard.press(key)
        pair = [await page.input_value(field) for field in ("#from", "#to")]
        await expect(page.locator("#heat .tip")).to_contain_text(" → ".join(pair))
        assert page.url.endswith(f"#from={pair[0]}&to={pair[1]}")


async def test_the_map_takes_clicks_and_pans(browser):
    async with fleet_of(1) as fleet, visiting(browser, fleet.url, pair=["gone"]) as page:
        await expect(page.locator("#nearest .message")).to_contain_text("no host 'gone'")
        canvas = page.locator("#map canvas")
        await canvas.click()  # a lone host is in the middle
        await expect(page.locator("#nearest h2")).to_have_text("Nearest to host-00")
        await expect(page.locator("#nearest .message")).to_contain_text("No other host")
        for key, hovered in ("ArrowLeft", False), ("0", True):
            await canvas.press(key)
            await page.evaluate("new Promise(requestAnimationFrame)")
            await canvas.hover()
            await expect(page.locator("#map .tip")).to_be_visible(visible=hovered)


async def test_the_token_is_asked_for_and_stays_out_of_urls(browser, tmp_path):
    for name in "fleet", "read":
        (tmp_path / name).write_text(f"the-{name}-secret")
    files = {"token_file": tmp_path / "fleet", "read_token_file": tmp_path / "read"}
    async with fleet_of(2, **files) as fleet, visiting(browser, fleet.url) as page:
        for token, complaint in ("a-wrong-secret", "refused"), ("sécret €", "ASCII"):
            await page.fill("#token", token)
            await page.press("#token", "Enter")
            await expect(page.locator("#refusal")).to_contain_text(complaint)
            await expect(page.locator("#fleet")).to_be_hidden()
        await page.fill("#token", " the-read-secret ")
        await page.press("#token", "Enter")
        await expect(rows(page, "hosts")).to_have_count(2)
        await page.reload()
        await expect(rows(page, "hosts")).to_have_count(2)
        await page.click("#forget")
        await expect(page.locator("#gate")).to_be_visible()
        assert not any("secret" in url for url in [page.url, *page.asked])


async def test_an_outage_is_shown_and_ends(browser):
    async with fleet_of(3) as fleet, visiting(browser, fleet.url) as page:
        await expect(rows(page, "nearest")).to_have_count(2)
        await fleet.server.stop()
        await expect(page.locator("#outage")).to_contain_text("does not answer")
        await expect(rows(page, "hosts")).to_have_count(3)
        await fleet.start_server()
        await register(fleet.url, "joining")
        await expect(page.locator("#empty")).to_contain_text("Positioning 1 host")
        await expect(page.locator("#outage")).to_be_hidden()


async def test_behind_a_path_prefix(browser):
    async def forward(request):
        url = fleet.url + request.raw_path.removeprefix("/tools/ncsd")
        async with aiohttp.request(request.method, url, data=await request.read()) as reply:
            return web.Response(body=await reply.read(), status=reply.status, headers=reply.headers)

    proxy = web.Application()
    proxy.router.add_route("*", "/tools/ncsd/{rest:.*}", forward)
    async with (
        fleet_of(3) as fleet,
        Listener(proxy, host="127.0.0.1") as listener,
        visiting(browser, str(listener.make_url("/tools/ncsd"))) as page,
    ):
        await expect(rows(page, "nearest")).to_have_count(2)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "width"), [("light", 1400), ("dark", 340)])
async def test_it_fits_and_passes_an_accessibility_audit(browser, scheme, width):
    long = "n" * 253
    async with fleet_of(8) as fleet:
        await register(fleet.url, long, 9, {"host-01": 0.1}, tags=("t" * 253, "world=synthetic"))
        await report(fleet, long, problems=[Finding.of("udp-silent", "m" * 500)])
        options = {"color_scheme": scheme, "viewport": {"width": width, "height": 800}}
        async with visiting(browser, fleet.url, pair=(long, "host-01"), **options) as page:
            for shown in "#pair .prediction", "#nearest .age", ".growth":
                await expect(page.locator(shown)).to_be_visible()
            await expect(rows(page, "hosts")).to_have_count(9)
            assert await page.evaluate("document.documentElement.scrollWidth") <= width
            audit = await Axe().run(page, options={"preload": False})
            assert not audit.violations_count, audit.generate_report()


async def test_a_placement_is_shown_on_the_map(browser):
    async with fleet_of(30) as fleet, visiting(browser, fleet.url, pair=("", "")) as page:
        await register(fleet.url, HTML_NAME, 35, tags=("rack=0",))
        await expect(page.locator("#tile-hosts strong")).to_have_text("31")
        await page.click("#placement summary")
        await page.fill("#placement [name=spread]", "racks")
        await page.click("#placement .primary")
        await expect(page.locator("#placement .error")).to_contain_text("did you mean 'rack'")
        await page.fill("#placement [name=spread]", "rack")
        await page.fill("#placement [name=pin]", HTML_NAME)
        await page.click("#placement .primary")
        placed = await fleet.client.place(3, spread="rack", pin=HTML_NAME)
        await expect(page.locator("#placement li button")).to_have_text(placed.hosts)
        said = await page.locator("#placement [role=status]").inner_text()
        assert numbers_in(said.replace(". ", " ").rstrip(".")) == pytest.approx(
            [placed.cost_ms, 31, 100], rel=0.006
        )
        assert await page.locator("#map canvas").evaluate(LONGEST_INK) > 60
        await page.click("#placement summary")
        await expect(page.locator("#placement li")).to_have_count(0)
        assert await page.locator("#map canvas").evaluate(LONGEST_INK) < 60

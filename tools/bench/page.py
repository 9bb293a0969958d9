"""How quick the web page is, in headless Chromium, as the fleet grows."""

import asyncio
import statistics
import time

import psutil
from playwright.async_api import async_playwright

from tests.browser import launch
from tests.fleets import eventually, free_port, http, ncsd_process
from tools.bench import _synthetic
from tools.bench._harness import benchmark, program, report

WATCH_S = 20
# Reading a pixel back makes the browser finish drawing.
REDRAW = """async canvas => {
    await new Promise(requestAnimationFrame);
    const started = performance.now();
    canvas.dispatchEvent(new KeyboardEvent("keydown", {key: "ArrowLeft"}));
    await new Promise(requestAnimationFrame);
    canvas.getContext("2d").getImageData(0, 0, 1, 1);
    return performance.now() - started;
}"""


async def took_ms(*steps):
    started = time.perf_counter()
    for step in steps:
        await step
    return 1000 * (time.perf_counter() - started)


async def watching_share(url, count, server):
    """The server's use of a core while a page is open and the fleet keeps changing."""
    transport, before = _synthetic.connect(url), sum(server.cpu_times()[:2])
    for second in range(WATCH_S):
        changed = _synthetic.record(0, count, revision=second + 2)
        await transport.ask(_synthetic.heartbeat(0, changed, changed.revision), _synthetic.Lease)
        await asyncio.sleep(1)
    await transport.aclose()
    return (sum(server.cpu_times()[:2]) - before) / WATCH_S


async def measure(browser, count):
    url = f"http://127.0.0.1:{free_port()}"
    with ncsd_process("server", "--listen", url.removeprefix("http://"), "--lease", 3600) as server:
        await eventually(lambda: http("GET", f"{url}/healthz"))
        await _synthetic.fill(url, count)
        page = await browser.new_page(viewport={"width": 1440, "height": 1100})
        loaded = page.goto(url), page.wait_for_selector("#nearest .rows button")
        report(f"{count:,} hosts: first load", round(await took_ms(*loaded)), "ms")
        last = _synthetic.name(count - 1)
        found = page.fill("#hosts input", last), page.wait_for_selector("text=Matches 1")
        report(f"{count:,} hosts: a search", round(await took_ms(*found)), "ms")
        redraws = [await page.locator("#map canvas").evaluate(REDRAW) for _ in range(15)]
        report(f"{count:,} hosts: a frame of the map", round(statistics.median(redraws)), "ms")
        size = len((await http("GET", f"{url}/page/overview")).body)
        report(f"{count:,} hosts: an update", size // 1000, "kB")
        share = await watching_share(url, count, psutil.Process(server.popen.pid))
        report(f"{count:,} hosts: the server's CPU, with the page open", 100 * share, "%")
        await page.close()


@benchmark
def sizes():
    """A real server with 500 and with 10,000 synthetic records."""

    async def main():
        async with async_playwright() as playwright:
            browser = await launch(playwright, chromium)
            for count in 500, 10_000:
                await measure(browser, count)

    chromium = program("chromium")
    asyncio.run(main())

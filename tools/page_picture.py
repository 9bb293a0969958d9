"""Take the README's picture: the page, on a synthetic fleet that is part-way through its sweep.

Two regions are cut apart and one link is lossy, so that the picture shows how faults look.
"""

import argparse
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import expect, sync_playwright

from tests.browser import launch
from tests.fleets import free_port, ncsd_process

ROOT = Path(__file__).resolve().parent.parent
MAX_BYTES = 400_000
_MEASURED_SHARE = 0.55
_PATIENCE_S = 600
_FAULTS = "--cut", "europe,oceania@30", "--lossy", "south-america,north-america@30"


def photograph(page, url, hosts, out):
    def fleet():
        return page.request.get(f"{url}/v1/status").json()["fleet"]

    # If the share is never reached, the simulation ends and the request fails.
    while (now := fleet())["positioned"] < hosts or now["measured"]["share"] < _MEASURED_SHARE:
        page.wait_for_timeout(2000)
    spots = page.request.get(f"{url}/page/overview").json()["spots"]
    x_ms = {spot["name"]: spot["x_ms"] for spot in spots}
    spots.sort(key=lambda spot: spot["x_ms"])
    asian = page.request.get(f"{url}/v1/hosts?tag=region=asia").json()["hosts"][0]["name"]
    far = max(spots[0], spots[-1], key=lambda spot: abs(spot["x_ms"] - x_ms[asian]))
    page.goto(f"{url}/#from={asian}&to={far['name']}")  # no fault touches Asia
    page.click("#measure")
    page.wait_for_timeout(15_000)  # for the errors' trends
    expect(page.locator("#pair .prediction")).to_be_visible(timeout=60_000)
    expect(page.locator("#synthetic")).to_be_visible()
    for kind in "cut began", "loss began":
        expect(page.locator("#timeline")).to_contain_text(kind, timeout=120_000)
    page.screenshot(path=out, full_page=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scheme", choices=["dark", "light"], default="dark")
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "page.png")
    options = parser.parse_args()
    chromium = shutil.which("chromium") or sys.exit("chromium is not installed")
    listen = f"127.0.0.1:{free_port()}"
    flags = "--nodes", options.nodes, "--seed", options.seed, "--listen", listen
    flags += "--duration", _PATIENCE_S, *_FAULTS
    with ncsd_process("simulate", *flags) as simulation, sync_playwright() as playwright:
        page = launch(playwright, chromium).new_page(
            viewport={"width": 1360, "height": 900},
            device_scale_factor=1.15,
            color_scheme=options.scheme,
        )
        while "Simulating" not in simulation.log():
            if simulation.popen.poll() is not None:
                sys.exit(simulation.log())
            page.wait_for_timeout(200)
        photograph(page, f"http://{listen}", options.nodes, options.out)
    picture = Image.open(options.out).convert("RGB")
    picture.quantize(method=Image.Quantize.FASTOCTREE).save(options.out, optimize=True)
    size = options.out.stat().st_size
    print(f"{options.out}: {size:,} bytes")
    if size > MAX_BYTES:
        sys.exit(f"that is more than {MAX_BYTES:,}")


if __name__ == "__main__":
    main()

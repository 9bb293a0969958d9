"""The daemons' metrics, as promtool, a real Prometheus, the dashboard and the manual see them."""

import asyncio
import json
import re
import subprocess
from contextlib import asynccontextmanager, contextmanager
from string import Template

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.fleets import eventually, free_port, http, live_fleet
from tests.support import ROOT, program

DEPLOY = ROOT / "deploy"
TOKEN = "a-fleet-token"
ODD_NAME = 'a "host"\\n{with=odd} text'


async def scrape(url):
    reply = await http("GET", f"{url}/metrics", headers={"Authorization": f"Bearer {TOKEN}"})
    return reply.body.decode()


@asynccontextmanager
async def audited_fleet(folder):
    """It has hosts that do not probe each other, so it has audits and exports every metric."""
    (folder / "read.token").write_text(TOKEN)
    options = {"references": 8, "probe_interval_s": 0.05}
    async with live_fleet(
        36, token_file=folder / "read.token", lease_s=8, node_options=options
    ) as fleet:
        node = await fleet.add(ODD_NAME, tags=(ODD_NAME,))

        async def has_audits():
            return "_audit_" in await scrape(fleet.url) and "_audit_" in await scrape(node.url)

        await eventually(has_audits)
        yield fleet.url, node.url


@contextmanager
def prometheus(folder, urls):
    """With the shipped configuration, but for its targets and its pace."""
    settings = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    settings["global"]["scrape_interval"] = "500ms"
    settings["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in settings["rule_files"]]
    for job, url in zip(settings["scrape_configs"], urls, strict=True):
        job["static_configs"] = [{"targets": [url.removeprefix("http://")]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
    listen = f"127.0.0.1:{free_port()}"
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"
    command = program("prometheus"), *flags, f"--web.listen-address={listen}"
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield f"http://{listen}"
        finally:
            process.kill()


def lint(text):
    command = program("promtool"), "check", "metrics"
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def names_in(text):
    return set(re.findall(r"\bncsd_\w+", text))


async def check_dashboard(url):
    dashboard = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
    values = {each["name"]: each.get("allValue") for each in dashboard["templating"]["list"]}
    values["__rate_interval"] = "1m"
    for target in (target for panel in dashboard["panels"] for target in panel["targets"]):
        query = {"query": Template(target["expr"]).substitute(values)}
        reply = await http("GET", f"{url}/api/v1/query", params=query)
        assert reply.status == 200, reply.body
        series = json.loads(reply.body)["data"]["result"]
        assert series, f"no data for {query}"
        assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(series[0]["metric"])
    return True


@pytest.mark.slow
async def test_metrics_are_clean_bounded_documented_and_all_that_dashboard_and_alerts_use(tmp_path):
    async with audited_fleet(tmp_path) as urls:
        with prometheus(tmp_path, urls) as monitor:
            await eventually(lambda: check_dashboard(monitor))
        texts = [await scrape(url) for url in urls]
    for text in texts:
        await asyncio.to_thread(lint, text)
        samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
        labels = {value for sample in samples for value in sample.labels.values()}
        assert not any(re.match(r"host-\d", value) or value == ODD_NAME for value in labels)

    exported = set(re.findall(r"# TYPE (ncsd_\w+)", "".join(texts)))
    assert names_in((DEPLOY / "prometheus/alerts.yml").read_text()) <= exported
    assert names_in((ROOT / "docs/monitoring.md").read_text()) == exported

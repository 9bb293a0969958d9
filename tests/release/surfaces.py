"""The facts of a tree's interface. The release says where to look for what no tree lists."""

import asyncio
import json
import re

from prometheus_client.parser import text_string_to_metric_families

from tests.fleets import eventually, free_port, http
from tests.release.facts import NO_LESS, PRESENT, SAME
from tests.release.openapi import openapi_facts, route_name

CALLED_INTERNAL = {"ncsd.simulation.virtual.VirtualFleet"}  # by docs/models.md
# The values of these labels depend on the run.
OPEN_LABELS = {"version", "route", "code"}


def names(tree, release):
    pages = [release.path / "README.md", *release.path.glob("docs/*.md")]
    imports = re.findall(r"from (ncsd[\w.]*) import ([\w, ]+)", "\n".join(map(_text, pages)))
    shown = {f"{module}.{name.strip()}" for module, line in imports for name in line.split(",")}
    return tree.run("names", *sorted(shown - CALLED_INTERNAL))


def flags(tree, release):
    return tree.run("flags")


def answers(tree, release):
    """Routes, messages, metrics and ``--json``, from a fleet that is large enough to audit."""
    listen = f"127.0.0.1:{free_port()}"
    fleet = "--nodes", 36, "--references", 8, "--probe-interval", 0.1, "--lease", 4
    with tree.command("simulate", *fleet, "--listen", listen, "--json") as simulation:
        urls = asyncio.run(eventually(lambda: _audited(simulation, f"http://{listen}")))
        facts = asyncio.run(_served(urls, tree, release))
        results = tree.run("outputs", urls["server"], urls["node"])
        assert simulation.end() == 0, simulation.log()
        results["simulate"] = json.loads(re.search(r"^{.*", simulation.log(), re.MULTILINE)[0])
    for command, result in results.items():
        facts |= _keys(f"ncsd {command} --json ", result)
    return facts


async def _audited(simulation, server):
    """The URLs of the server and of a node, once both have audits and so export every metric."""
    if simulation.popen.poll() is not None:
        raise RuntimeError(simulation.log())
    hosts = (await _get(f"{server}/v1/hosts"))["hosts"]
    assert len(hosts) == 36
    assert (await _get(f"{server}/v1/status"))["fleet"]["accuracy"]["samples"]
    for node in (f"http://{host['address']}" for host in hosts if not host["landmark"]):
        if (await _get(f"{node}/v1/status"))["node"]["accuracy"]["samples"]:
            return {"server": server, "node": node}
    return None


async def _served(urls, tree, release):
    facts = {}
    for role, url in urls.items():
        document = await _get(f"{url}/openapi.json")
        assert document["info"]["version"] == tree.version
        facts |= openapi_facts(role, document)
        facts |= _metrics(role, (await http("GET", f"{url}/metrics")).body.decode())
        for method, path in _undocumented(release):
            # No route takes TRACE, so the refusal lists the methods that the path does take.
            reply = await http("TRACE", url + re.sub(r"{.*?}", "x", path))
            if method in reply.headers.get("Allow", ""):
                facts[route_name(role, method, path)] = PRESENT
    return facts


def _undocumented(release):
    source = "".join(map(_text, release.path.glob("ncsd/**/*.py")))
    routes = re.findall(r'@route\(\s*"(\w+)",\s*"([^"]+)"[^)]*documented=False', source)
    return [(method, path) for method, path in routes if not path.startswith("/page/")]


def _metrics(role, text):
    labels = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            name = f"{role} metric {sample.name}"
            yield name, (SAME, family.type)
            labels.setdefault(name, set()).update(
                key if key in OPEN_LABELS else f"{key}={value}"
                for key, value in sample.labels.items()
            )
    for name, seen in labels.items():
        yield f"{name} labels", (NO_LESS, sorted(seen))


def _keys(name, value):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{name}.{key}", PRESENT
            # Whether a run has any is chance. Their keys are held by /v1/status.
            if key not in ("problems", "route_changes"):
                yield from _keys(f"{name}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from _keys(f"{name}[]", item)


async def _get(url):
    reply = await http("GET", url)
    assert reply.status == 200, reply.body
    return json.loads(reply.body)


def _text(path):
    return path.read_text()

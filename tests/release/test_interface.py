"""Nothing that a release offered is lost, and each kind of loss would be noticed."""

import functools

import pytest

from tests.release import surfaces
from tests.release.facts import breaches
from tests.release.trees import TODAY, Tree, unpack

# Edits to the source of 0.1.0, and how the lines that report each must start.
DAMAGE = {
    surfaces.names: [
        ("solvers/__init__.py", '"nmf", ', "", "ncsd.solvers.nmf in __all__: lost"),
        (
            "simulation/worlds.py",
            "def synthetic_world",
            "def world",
            "ncsd.simulation.worlds.synthetic_world: lost",
        ),
        (
            "positioning/prediction.py",
            'def predict(a: Position, b: Position, model: ModelName = "auto")',
            'def predict(b: Position, a: Position, extra, *, model: ModelName = "rnc")',
            "ncsd.positioning.predict(a) position: was 0, is 1",
            "ncsd.positioning.predict(model) position: lost",
            "ncsd.positioning.predict(model) default: was auto, is rnc",
            "ncsd.positioning.predict requires: was ['a', 'b'], is ['b', 'a', 'extra']",
        ),
        (
            "positioning/prediction.py",
            '"auto", "refined"',
            '"auto"',
            "ncsd.positioning.ModelName v",
        ),
        ("client/asynchronous.py", "k: int = 5", "n: int = 5", "ncsd.client.Client.nearest(k) by"),
        ("solvers/runpace.py", "def run_", "async def run_", "ncsd.solvers.run_pace is awaited"),
        ("client/completions.py", "seed: int", "", "ncsd.client.Client.start_completion(seed) by"),
        ("client/blocking.py", " push = ", " send = ", "ncsd.client.BlockingClient.push: lost"),
        (
            "solvers/grouse/_tracker.py",
            "self.rate",
            "self._r",
            "ncsd.solvers.grouse.Tracker.rate: lost",
        ),
        ("wire/answers.py", "landmark: bool", "", "ncsd.client.Host.landmark: lost"),
        ("wire/problems.py", "(NcsdError)", "(Exception)", "ncsd.client.ApiError is a: was"),
        ("service/listener.py", "    url: str", "", "ncsd.node.run_node().url: lost"),
    ],
    surfaces.flags: [
        ("cli/_app.py", '"track", ', "", "ncsd track: lost"),
        ("cli/nearest.py", '"-k", ', "", "ncsd nearest -k default: lost"),
        ("cli/nearest.py", "among: Annotated", "of: Annotated", "ncsd nearest --among takes"),
        ("cli/node.py", '"udp", "tcp"', '"udp", "icmp"', "ncsd node --probe choices: was"),
        (
            "cli/node.py",
            "tag: Annotated[list[str]",
            "tag: Annotated[str",
            "ncsd node --tag repeats",
        ),
        ("cli/server.py", "= 20.0", "= 30.0", "ncsd server --lease default: was 20.0, is 30.0"),
        ("cli/rtt.py", "] = None,\n    url", "],\n    url", "ncsd rtt requires: was"),
        ("cli/_settings.py", '"NCSD_"', '"NCS_"', "ncsd hosts --url variable: was"),
    ],
    surfaces.answers: [
        ("service/operations.py", '"/healthz"', '"/alive"', "server GET /healthz: lost"),
        ("node/streams/routes.py", '"DELETE"', '"PUT"', "node DELETE /v1/streams/*: lost"),
        ("node/streams/routes.py", "/socket", "/ws", "node GET /v1/streams/*/socket: lost"),
        ("wire/completions.py", "wait_s:", "for_s:", "node GET /v1/completions/* query.wait_s"),
        ("wire/answers.py", "default=5,", "default=6,", "node GET /v1/nearest query.k default"),
        ("wire/streams.py", "seed: Count = 0", "", "node POST /v1/streams body.seed may be: lost"),
        ("wire/streams.py", 'Step = "auto"', "Step", "node POST /v1/streams body requires: was"),
        ("wire/streams.py", "RANK = 64", "RANK = 8", "node POST /v1/streams body.rank maximum"),
        (
            "wire/completions.py",
            '"sor", "gs"',
            '"sor"',
            "node POST /v1/completions body.method may",
        ),
        ("wire/streams.py", "problem:", "why:", "node GET /v1/streams/* 200.problem may be: lost"),
        (
            "wire/fleet.py",
            "LANDMARKS,",
            "LINKS,",
            "server POST /v1/fleet/heartbeat 200.landmarks maxItems: was 32, is 128",
        ),
        (
            "wire/answers.py",
            '"predicted", "unreachable"',
            '"predicted", "unreachable", "remembered"',
            "server GET /v1/distance 200.source may be: was",
            "node POST /v1/matrix 200.source[][] may be: was",
        ),
        ("wire/completions.py", ', "cancelled"', "", "node GET /v1/completions/* 200.state values"),
        (
            "service/operations.py",
            "_audit_",
            "_check_",
            "server metric ncsd_fleet_audit_coverage_ratio: lost",
            "node metric ncsd_node_audit_coverage_ratio: lost",
        ),
        ("service/operations.py", '"code"', '"status"', "node metric ncsd_http_requests_total lab"),
        ("cli/export.py", '"out":', '"file":', "ncsd export --json .out: lost"),
        ("cli/evaluate.py", '"by_slice"', '"all"', "ncsd evaluate --json .models[].by_slice: lost"),
        ("cli/_watch.py", '"stretch":', '"detour":', "ncsd simulate --json .stretch: lost"),
    ],
}

each_surface = pytest.mark.parametrize("surface", DAMAGE, ids=lambda surface: surface.__name__)


@functools.cache
def released(surface, release):
    return surface(release, release)


@each_surface
def test_today_keeps_what_was_released(surface, release):
    lines = breaches(released(surface, release), surface(TODAY, release))
    assert not lines, "\n".join(lines)


@each_surface
@pytest.mark.parametrize("release", ["0.1.0"], indirect=True)
def test_each_kind_of_loss_is_noticed(surface, release, tmp_path):
    damaged = unpack("0.1.0", tmp_path)
    for file, old, new, *_ in DAMAGE[surface]:
        damaged.edit(f"ncsd/{file}", old, new)
    lines = breaches(released(surface, release), surface(damaged, release))
    expected = [start for edit in DAMAGE[surface] for start in edit[3:]]
    assert [start for start in expected if not any(x.startswith(start) for x in lines)] == []


def test_every_released_command_with_json_is_run(release):
    def with_json(surface):
        return {name.split()[1] for name in released(surface, release) if " --json " in name}

    assert with_json(surfaces.flags) == with_json(surfaces.answers)


def test_a_program_refuses_the_wrong_tree(release, capfd):
    with pytest.raises(AssertionError, match="flags failed"):
        Tree(TODAY.path, release.version).run("flags")
    assert "imported the wrong" in capfd.readouterr().err

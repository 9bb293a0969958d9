"""The REST contract, on a real server that holds known records."""

import asyncio
import json
import math
from urllib.parse import quote

import msgpack
import pytest

from ncsd import InputError
from ncsd.client import NotPositioned, UnknownHost
from ncsd.positioning import Position, predict
from tests.fleets import eventually, http, live_fleet
from tests.records import POSITIONS, positions, register

NAMES = [f"h{place:02}" for place in range(POSITIONS)]
ODD_NAMES = ["São Paulo (1)", "a/b?c#d&e=f+g%20", "x,y", "<b>{z}</b>", ".."]


@pytest.fixture
async def fleet():
    async with live_fleet(lease_s=600) as fleet:
        for place, name in enumerate(NAMES):
            links = {"h01": 12.5, "h02": None, "h03": 7.0} if name == "h00" else {}
            links = {"h00": 9.0} if name == "h03" else links
            tags = ("even" if place % 2 == 0 else "odd", *["low"] * (place < 10))
            await register(fleet.url, name, place, links, tags=tags)
        await register(fleet.url, "newcomer")
        yield fleet


async def test_a_prediction_is_a_pure_function_of_two_records(fleet):
    reply = await http("GET", f"{fleet.url}/v1/distance?from=h05&to=h06")
    answer = json.loads(reply.body)
    assert list(answer) == [
        "from",
        "to",
        "rtt_ms",
        "low_ms",
        "high_ms",
        "source",
        "model",
        "age_s",
        "suspect",
        "targets",
    ]
    a, b = [Position.from_bytes((await fleet.client.host(n)).position) for n in ("h05", "h06")]
    expected = predict(a, b)
    assert (answer["source"], answer["model"]) == ("predicted", expected.model)
    assert [answer[k] for k in ("rtt_ms", "low_ms", "high_ms")] == pytest.approx(
        expected[:3], abs=1e-4
    )
    rnc = await fleet.client.distance("h05", "h06", model="rnc")
    assert (rnc.model, rnc.rtt_ms) == ("rnc", pytest.approx(a.outgoing @ b.incoming, abs=1e-4))


@pytest.mark.parametrize(
    ("a", "b", "source", "rtt_ms"),
    [
        ("h00", "h01", "measured", 12.5),
        ("h01", "h00", "measured", 12.5),
        ("h00", "h03", "measured", 7.0),
        ("h03", "h00", "measured", 9.0),
        ("h00", "h02", "unreachable", None),
        ("h02", "h00", "unreachable", None),
        ("h07", "h07", "measured", 0),
    ],
)
async def test_a_measurement_beats_a_prediction(fleet, a, b, source, rtt_ms):
    answer = await fleet.client.distance(a, b)
    assert (answer.source, answer.rtt_ms, answer.model) == (source, rtt_ms, None)


@pytest.mark.parametrize("model", ["auto", "refined", "rnc"])
async def test_requests_that_come_together_get_the_same_answers_as_alone(fleet, model):
    pairs = [(a, b) for a in (NAMES[0], NAMES[9]) for b in [*NAMES, "newcomer"]]

    async def ask(pair):
        try:
            answer = await fleet.client.distance(*pair, model=model)
        except NotPositioned:
            return [None]
        return [answer.to, answer.source, answer.model, answer.rtt_ms, answer.high_ms]

    alone = [await ask(pair) for pair in pairs]
    for _ in range(2):  # the first round opens the connections
        together = await asyncio.gather(*map(ask, pairs))
        assert together == [pytest.approx(each, abs=2e-4) for each in alone]


async def test_msgpack_on_request(fleet):
    headers = {"Accept": "application/msgpack"}
    reply = await http("GET", f"{fleet.url}/v1/distance?from=h00&to=h01", headers=headers)
    assert reply.headers["Content-Type"] == "application/msgpack"
    assert msgpack.unpackb(reply.body)["rtt_ms"] == 12.5


async def test_the_matrix_and_nearest_agree_with_distance(fleet):
    names = [*NAMES, "h01"]
    matrix = await fleet.client.matrix(names)
    assert matrix.hosts == names
    for row in (0, 3, 20):
        answers = [await fleet.client.distance(names[row], name) for name in names]
        assert matrix.source[row] == [answer.source for answer in answers]
        assert matrix.rtt_ms[row] == pytest.approx([a.rtt_ms for a in answers], abs=0.01)
        others = {a.to: a.rtt_ms or math.inf for a in answers if a.to != names[row]}
        nearest = await fleet.client.nearest(names[row], k=1000)
        assert [each.to for each in nearest] == sorted(others, key=others.get)
    assert (await fleet.client.matrix([])).rtt_ms == []


async def test_nearest_is_narrowed_by_tags_and_names(fleet):
    assert len(await fleet.client.nearest("h20")) == 5
    found = await fleet.client.nearest("h20", k=99, tags=["even", "low"])
    assert {each.to for each in found} == {"h00", "h02", "h04", "h06", "h08"}
    assert await fleet.client.nearest("h20", tags="no such tag") == []
    assert await fleet.client.nearest("h20", among=[]) == []
    reply = await http(
        "GET", f"{fleet.url}/v1/nearest?from=h20&among=h01,h02,gone&among=newcomer&tag=odd"
    )
    answer = json.loads(reply.body)
    assert [each["to"] for each in answer["hosts"]] == ["h01"]
    assert answer["skipped"] == ["gone", "newcomer"]
    with pytest.raises(UnknownHost, match="'gone'"):
        await fleet.client.nearest("h20", among=["gone"])


async def test_nearest_in_a_fleet_larger_than_its_shortlist(fleet):
    for copy in range(200):
        await register(fleet.url, f"copy-{copy}", 1 + copy % (POSITIONS - 1))
    best_ms = min(predict(positions()[0], other).rtt_ms for other in positions()[1:])
    await register(fleet.url, "asker", 0)
    found = await fleet.client.nearest("asker", k=2)
    assert best_ms == pytest.approx(next(d.rtt_ms for d in found if d.to != "h00"), abs=1e-4)


async def test_pages_cover_the_positioned_set_once_while_it_changes(fleet):
    seen, cursor = [], ""
    while cursor is not None:
        page = json.loads((await http("GET", f"{fleet.url}/v1/hosts?limit=8&cursor={cursor}")).body)
        seen += [host["name"] for host in page["hosts"]]
        cursor = page["next"]
        await register(fleet.url, f"early-{len(seen)}", 0)
    assert seen == NAMES
    assert [h.name for h in await fleet.client.hosts(tags=["low"], search="OD")] == NAMES[1:10:2]


@pytest.mark.parametrize("name", ODD_NAMES)
async def test_any_name_works_on_every_route(fleet, name):
    await register(fleet.url, name, 4, tags=(name,))
    assert (await fleet.client.host(name)).name == name
    assert (await fleet.client.distance(name, "h09")).from_ == name
    assert [d.to for d in await fleet.client.nearest("h09", among=[name], tags=[name])] == [name]
    assert (await fleet.client.matrix([name, "h09"])).hosts[0] == name
    if name != "..":
        reply = await http("GET", f"{fleet.url}/v1/hosts/{quote(name, safe='')}")
        assert json.loads(reply.body)["tags"] == [name]


async def test_unknown_and_unpositioned_hosts_have_their_own_errors(fleet):
    for name, error in (("nobody", UnknownHost), ("newcomer", NotPositioned)):
        for call in (
            fleet.client.distance("h00", name),
            fleet.client.nearest(name),
            fleet.client.matrix(["h00", name]),
            fleet.client.host(name),
        ):
            with pytest.raises(error, match=name):
                await call
    with pytest.raises(InputError, match="'k'"):
        await fleet.client.nearest("h00", k=0)


async def test_vectors_of_unrelated_bases_are_never_multiplied(fleet):
    data = positions()[1].to_bytes()
    epoch = positions()[1].epoch.to_bytes(8, "little")
    await register(fleet.url, "stray", position=data.replace(epoch, (77).to_bytes(8, "little")))
    for call in (fleet.client.distance("h00", "stray"), fleet.client.matrix(["stray", "h00"])):
        with pytest.raises(NotPositioned, match="different landmarks"):
            await call
    assert "stray" not in [each.to for each in await fleet.client.nearest("h01", k=1000)]


async def test_errors_are_problem_documents_that_name_the_cause(fleet):
    for method, path, body, status, cause in [
        ("GET", "/v1/distance?to=h00", None, 400, "'from' is required"),
        ("GET", "/v1/distance?from=h00", None, 400, "'to': is required"),
        ("GET", "/v1/distance?from=h00&to=h01&to=h02", None, 400, "given twice"),
        ("GET", "/v1/distance?from=h00&to=%0A", None, 400, "control character"),
        ("GET", "/v1/nearest?from=h00&tags=a", None, 400, "no such parameter"),
        ("GET", "/v1/nearest?from=h00&k=1001", None, 400, "1000"),
        ("GET", "/v1/hosts?cursor=%21", None, 400, "cursor"),
        ("GET", "/v1/hosts/nobody", None, 404, "no host 'nobody'"),
        ("GET", "/v2/nothing", None, 404, "/openapi.json"),
        ("GET", "/v1/matrix", None, 405, "POST"),
        ("POST", "/v1/matrix", b"{", 400, "JSON"),
        ("POST", "/v1/matrix", json.dumps({"hosts": ["h00"] * 1001}), 400, "1000"),
        ("POST", "/v1/matrix", b" " * (2**22 - 1) + b"{}", 413, "4,194,304"),
    ]:
        reply = await http(method, fleet.url + path, data=body)
        problem = json.loads(reply.body)
        assert (reply.status, problem["status"]) == (status, status), path
        assert reply.headers["Content-Type"] == "application/problem+json"
        assert problem["type"].startswith("urn:ncsd:problem:")
        assert cause in problem["detail"]


async def test_a_link_to_itself_is_no_measured_pair():
    async with live_fleet(lease_s=600) as fleet:
        await register(fleet.url, "a", 0, {"a": 1.0, "b": 2.0})
        await register(fleet.url, "b", 1, {"b": 1.0})

        async def counted():
            return (await fleet.client.status()).fleet.measured.share == 1

        await eventually(counted, within_s=20)

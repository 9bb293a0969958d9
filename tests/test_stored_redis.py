"""What each release left in Redis must open for good. Never change a file under ``stored``.

Each folder is named for the commit that ran a fleet of eight emulated nodes against a real Redis.
``keys.json`` has every key by its type, with the values in base64 and the last 20 entries of the
stream. ``answers.json`` has what that commit's own server then answered from those keys.
"""

import json
from base64 import b64decode

import pytest

from ncsd.wire.problems import NameTaken
from tests.fleets import live_fleet
from tests.records import key_of, register
from tests.redis_server import RedisServer
from tests.support import ROOT


def fill(client, keys):
    def decoded(fields):
        return {name: b64decode(value) for name, value in fields.items()}

    for key, content in keys.items():
        match content:
            case {"string": value}:
                client.set(key, b64decode(value))
            case {"hash": fields}:
                client.hset(key, mapping=decoded(fields))
            case {"stream": entries}:
                for number, fields in entries.items():
                    client.xadd(key, decoded(fields), number)


@pytest.mark.parametrize("release", ["16fb296", "e7898c8"])
async def test_a_releases_redis_gives_the_same_answers(release, caplog):
    folder = ROOT / f"tests/stored/redis-{release}"
    expected = json.loads((folder / "answers.json").read_text())
    with RedisServer() as redis:
        fill(redis.client, json.loads((folder / "keys.json").read_text()))
        async with live_fleet(store=redis.url, target_networks=("127.0.0.0/8",)) as fleet:
            client = fleet.client
            assert (await client.status()).fleet.epoch == expected["epoch"]
            nodes = [host for host in await client.hosts() if not host.target]
            assert {host.name: [host.address, host.tags] for host in nodes} == expected["hosts"]
            for a, b, rtt_ms in expected["linked"] + expected["swept"]:
                answer = await client.distance(a, b)
                assert (answer.source, answer.rtt_ms) == (
                    "measured",
                    pytest.approx(rtt_ms, rel=1e-5),
                )
            events = [event.model_dump() for event in (await client.events()).events]
            assert events[: len(expected["events"])] == expected["events"]
            targets = [[t.name, t.address, t.probe, t.tags] for t in await client.targets()]
            assert targets == expected["targets"]
            with pytest.raises(NameTaken):
                await register(fleet.url, "a", key=key_of("thief"))
            await register(fleet.url, "a", revision=2)
    assert "skipping" not in caplog.text

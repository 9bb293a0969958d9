"""schemathesis against every route in each daemon's own /openapi.json."""

import asyncio
import json
import os
import socket

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from ncsd.wire.addresses import is_loopback
from tests.fleets import free_port, http, live_fleet
from tests.records import register

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "8"))
CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]
# Generated names never exist, so each case is sent again with these, to get past the 404.
REAL = {"from": "host-0", "to": "host-1", "name": "host-1", "hosts": ["host-0", "host-1"]}
WAITS = {"wait": "1ms", "wait_s": 0}


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    """Behind `pinned`: should a generated address get through, nothing is sent, and this fails."""
    strays = []

    def guard(owner, name, host_of):
        real = getattr(owner, name)

        def guarded(*arguments, **options):
            if (host := host_of(arguments)) and not is_loopback(host):
                strays.append(host)
                raise OSError("only loopback may be contacted")
            return real(*arguments, **options)

        monkeypatch.setattr(owner, name, guarded)

    guard(socket, "getaddrinfo", lambda arguments: arguments[0])
    for name in "connect", "sendmsg", "sendto":
        guard(socket.socket, name, lambda given: isinstance(given[-1], tuple) and given[-1][0])
    yield
    assert not strays


def pinned(value, address):
    """The body, with each address in it replaced by one on loopback."""
    if isinstance(value, list):
        return [pinned(item, address) for item in value]
    if isinstance(value, dict):
        return {k: address if "address" in k else pinned(v, address) for k, v in value.items()}
    return value


def replaced(fields, values):
    if not isinstance(fields, dict):
        return fields
    return {key: values.get(key, value) for key, value in fields.items()}


def fuzz(operation, mode, address):
    """The statuses that came back."""
    statuses = set()

    @settings(max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=[*HealthCheck])
    @given(case=operation.as_strategy(generation_mode=mode))
    def send(case):
        if isinstance(case.body, bytes):
            case.body = case.body.replace(b"address", b"")
        case.body = pinned(case.body, address)
        for values in WAITS, REAL:
            for part in "query", "path_parameters", "body":
                setattr(case, part, replaced(getattr(case, part), values))
            statuses.add(case.call_and_validate(checks=CHECKS, timeout=60).status_code)

    send()
    return statuses


def fuzz_all(url, document):
    schema = schemathesis.openapi.from_dict(document)
    schema.config.update(base_url=url)
    address, seen = f"127.0.0.1:{free_port()}", {}
    for found in schema.get_all_operations():
        operation = found.ok()
        seen[operation.label] = fuzz(operation, schemathesis.GenerationMode.POSITIVE, address)
        if operation.query or operation.body:
            seen[operation.label] |= fuzz(operation, schemathesis.GenerationMode.NEGATIVE, address)
    return seen


# The daemons draw random numbers on another thread, which hypothesis takes for its own.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Do not use the `random` module")
@pytest.mark.parametrize("role", ["server", "node"])
async def test_no_server_error_and_no_answer_outside_the_schema(role):
    async with live_fleet(3) as fleet:
        await register(fleet.url, "waiting", address=f"127.0.0.1:{free_port()}")
        url = fleet.url if role == "server" else fleet.nodes["host-0"].url
        document = json.loads((await http("GET", f"{url}/openapi.json")).body)
        seen = await asyncio.to_thread(fuzz_all, url, document)
    assert len(seen) == sum(map(len, document["paths"].values()))
    for label in "GET /v1/distance", "GET /v1/nearest", "POST /v1/matrix", "GET /v1/hosts":
        assert 200 in seen[label]
    assert 400 in seen["POST /v1/matrix"]

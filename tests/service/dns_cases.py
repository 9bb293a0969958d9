"""A server with DNS, whose hosts are records with no node behind them."""

import re
from contextlib import asynccontextmanager

from tests.fleets import free_port, http, live_fleet
from tests.records import register

WEB = "web.role.nearest.ncsd"


@asynccontextmanager
async def served(host="127.0.0.1", **options):
    """Gives the fleet and the DNS port. The askers are at 127.0.1.1 and 127.0.2.1."""
    port = free_port()
    async with live_fleet(dns_listen=f"{host}:{port}", lease_s=600, **options) as fleet:
        tags = {"a": "port=80", "B:2": "port=81", "c.example": "x", "dead": "y"}
        for place, (name, tag) in enumerate(tags.items()):
            fields = {"address": f"127.0.9.{1 + place}:9", "tags": ("role=web", tag)}
            fields |= {"other_address": "[::1]:9"} if name == "a" else {}
            await register(fleet.url, name, 2 + place, **fields)
        links = {"a": 10, "B:2": 30, "c.example": 50, "dead": None}
        await register(fleet.url, "west", 0, links, address="127.0.1.1:9")
        links = {"a": 60, "B:2": 20.5, "c.example": 20, "dead": None}
        await register(fleet.url, "east", 1, links, address="127.0.2.1:9")
        yield fleet, port


async def counts(fleet):
    text = (await http("GET", f"{fleet.url}/metrics")).body.decode()
    found = re.findall(r'(?m)^ncsd_dns_(?:\w+{\w+=")?(\w+)\S* (\S+)', text)
    return {name: float(count) for name, count in found}

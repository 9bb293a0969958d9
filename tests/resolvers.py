"""The DNS clients and forwarders that ncsd is tried against, all on loopback."""

import asyncio
import os
import re
import socket
import subprocess
from contextlib import asynccontextmanager
from dataclasses import dataclass

import dns.asyncquery
import dns.edns
import dns.message

from tests.fleets import eventually
from tests.support import lacking, program


async def output_of(*command):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    process = await asyncio.create_subprocess_exec(*map(str, command), **pipes)
    return (await process.communicate())[0].decode()


@dataclass
class Dug:
    """What dig made of a reply. Each record is a list of its words."""

    text: str

    @property
    def status(self):
        return re.findall(r"status: (\w+)", self.text)[-1]

    @property
    def flags(self):
        return set(re.search(r";; flags: ([\w ]*);", self.text)[1].split())

    def section(self, name):
        found = re.search(rf";; {name} SECTION:\n(.*?)\n\n", self.text, re.DOTALL)
        return [line.split() for line in found[1].splitlines()] if found else []

    @property
    def values(self):
        return [" ".join(words[4:]) for words in self.section("ANSWER")]


async def dig(port, *words, host="127.0.0.1"):
    text = await output_of(program("dig"), "-r", f"@{host}", "-p", port, "+tries=1", *words)
    assert "status:" in text, text
    assert "malformed" not in text, text
    return Dug(text)


async def values(port, name, kind="A", *, subnet=None, host="127.0.0.1"):
    """The answer's records as text, or the code if it is an error. It is quicker than dig."""
    options = [dns.edns.ECSOption.from_text(subnet)] if subnet else None
    query = dns.message.make_query(name, kind, options=options)
    reply = await dns.asyncquery.udp(query, host, timeout=10, port=port)
    if reply.rcode():
        return reply.rcode().name
    return [each.to_text() for records in reply.answer for each in records]


@asynccontextmanager
async def dnsmasq(host, port, *flags):
    """It reads no file of the system's, and so knows only the servers in ``flags``."""
    alone = "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--pid-file=", "--log-facility=-"
    where = "--bind-interfaces", f"--listen-address={host}", f"--port={port}"
    command = program("dnsmasq"), "--keep-in-foreground", *alone, *where, *flags
    process = await asyncio.create_subprocess_exec(*command, stderr=subprocess.DEVNULL)

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex((host, port)) == 0

    try:
        await eventually(listens, 20)
        yield process
    finally:
        process.kill()
        await process.wait()


@asynccontextmanager
async def curl_through_dnsmasq(folder, dns_port):
    """Gives a function that fetches a URL, with the C library's resolver set to a forwarder.

    Each curl has a mount namespace of its own, and in that its own /etc/resolv.conf.
    """
    if os.geteuid() or await output_of(program("unshare"), "--mount", "true"):
        lacking("port 53 and a mount namespace need root")
    host = f"127.53.{dns_port // 250}.{1 + dns_port % 250}"
    (settings := folder / "resolv.conf").write_text(f"nameserver {host}\n")
    script = 'mount --bind "$0" /etc/resolv.conf && exec "$@"'
    curl = program("curl"), "--disable", "--silent", "--noproxy", "*", "--max-time", 5
    async with dnsmasq(host, 53, f"--server=/ncsd/127.0.0.1#{dns_port}"):
        yield lambda url: output_of("unshare", "--mount", "sh", "-c", script, settings, *curl, url)

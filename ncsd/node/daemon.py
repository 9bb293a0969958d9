"""Putting a node together."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ncsd.agent.agent import Agent
from ncsd.client.transport import Transport, trust
from ncsd.jobs.completions import CompletionRoutes
from ncsd.jobs.completions.calling import Caller
from ncsd.jobs.streams import StreamRoutes
from ncsd.mesh.identity import Identity
from ncsd.mesh.table import Table
from ncsd.mesh.timing import Timing
from ncsd.node.core import Core
from ncsd.node.fleet.fetcher import Fetcher
from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.membership import Membership
from ncsd.node.fleet.publisher import Publisher
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.fleet.whereabouts import Whereabouts
from ncsd.node.health.diagnosis import Diagnosis
from ncsd.node.health.opinions import Opinions
from ncsd.node.health.status import NodeStatusRoutes
from ncsd.node.measuring.addresses import AddressBook
from ncsd.node.measuring.driver import Driver
from ncsd.node.measuring.duties import Duties, Send
from ncsd.node.measuring.on_demand import MeasureRoute
from ncsd.node.memory import NodeMemory
from ncsd.node.plans import NodePlans
from ncsd.node.queries import NodeQueries
from ncsd.node.settings import NodeSettings
from ncsd.node.state import NodeState, StoredPairs
from ncsd.node.targets import NodeTargetRoutes
from ncsd.node.watch import NodeWatchRoutes
from ncsd.probing.endpoint import probing
from ncsd.probing.reflector import Delay, Reflector
from ncsd.service.access import Guard
from ncsd.service.listener import Daemon, bind_both, listen_address, serving
from ncsd.service.on_demand import OnDemand
from ncsd.service.operations import OperationRoutes
from ncsd.service.peers import peer_transport
from ncsd.service.state_folder import DamagedFiles, claimed
from ncsd.service.tasks import background
from ncsd.wire.addresses import NODE_PORT, Address, base_url
from ncsd.wire.fleet import Credentials, HostRecord
from ncsd.wire.proofs import Prover

_SERVER_TIMEOUT_S = 4.0
_SAVE_EVERY_S = 5.0
_SAVE_PAIRS_EVERY_S = 60.0


@dataclass(frozen=True, kw_only=True)
class Emulation:
    """What a simulation changes in a node. A node that ``crashes`` ends without leaving.

    A ``crowded`` one shares its loop with hundreds, where a solver's thread would only fight the
    loop for the GIL.
    """

    delay: Delay | None = None
    to_targets: Send | None = None  # in place of real probes
    agent: type[Agent] = Agent
    timing: Timing = field(default_factory=Timing)  # but for the interval, which is a setting
    seed: int | None = None
    crashes: bool = False
    crowded: bool = False
    tags: tuple[str, ...] = ()  # beside those of the settings


@dataclass(frozen=True)
class NodeDaemon(Daemon):
    """``retag`` publishes other tags in place of the settings', or raises InputError."""

    retag: Callable[[tuple[str, ...]], None]


def run_node(settings: NodeSettings) -> AbstractAsyncContextManager[Daemon]:
    """Be a host of the fleet while the block runs. What it gives has the node's ``url``."""
    return run_emulated_node(settings, Emulation())


@asynccontextmanager
async def run_emulated_node(
    settings: NodeSettings, emulation: Emulation
) -> AsyncIterator[NodeDaemon]:
    def tagged(tags: tuple[str, ...]) -> NodeSettings:
        return replace(settings, tags=(*tags, *emulation.tags))

    def retag(tags: tuple[str, ...]) -> None:
        core.revise(tags=tagged(tags).tags)

    settings = tagged(settings.tags)
    address, guard, name = listen_address(settings, NODE_PORT), Guard(settings), settings.name
    async with AsyncExitStack() as stack:
        tcp, udp = map(stack.enter_context, bind_both(address))
        if settings.state_dir:
            stack.enter_context(claimed(settings.state_dir))
        state = NodeState(settings.state_dir, name)
        whereabouts = Whereabouts(settings, Address(*tcp.getsockname()[:2]), state.address)
        core = _core(settings, emulation, state, whereabouts)
        tokens = guard.fleet_tokens
        reflector = Reflector(name, tokens, core.reflect, emulation.delay)
        prober = stack.enter_context(
            probing(udp, name, settings.probe, tokens, reflector, core.take)
        )

        uplink = Uplink(await stack.enter_async_context(aclosing(_to_servers(settings, guard))))
        to_peers = await stack.enter_async_context(aclosing(peer_transport(settings, guard)))
        core.on_due, guard.own_contact = uplink.due.set, lambda: core.record
        addresses, known = AddressBook(), KnownHosts(core, uplink)
        memory = NodeMemory(core, known.directory, time.monotonic)
        publisher = Publisher(core, whereabouts, uplink)
        fetcher = Fetcher(core, uplink, to_peers, known)
        duties = Duties(core, settings.probe, emulation.to_targets)
        membership = Membership(
            core,
            uplink,
            publisher,
            addresses,
            known,
            memory,
            duties,
            settings.take_over or state.lost_key,
        )
        driver = Driver(core, prober, addresses, fetcher, duties, not emulation.crowded)
        opinions = Opinions(name, uplink, to_peers)
        diagnosis = Diagnosis(
            settings.probe,
            membership,
            core,
            fetcher,
            prober,
            reflector,
            addresses,
            opinions,
        )
        streams = await stack.enter_async_context(aclosing(StreamRoutes(settings.state_dir)))
        status = NodeStatusRoutes(
            settings,
            lambda: state.trouble or streams.trouble(),
            DamagedFiles(settings.state_dir),
            uplink,
            core,
            prober,
            reflector,
            diagnosis,
            memory,
            duties,
        )
        caller = Caller(
            settings.name, known.directory, known.look_up, uplink.ask, to_peers, settings.tls_ca
        )
        completions = CompletionRoutes(caller, core.agent.references)
        metrics = status.metrics, streams.metrics, completions.metrics
        operations = OperationRoutes("node", status.not_ready, metrics)
        measuring = MeasureRoute(core, duties)
        on_demand = OnDemand(memory, to_peers)
        on_demand.local[name] = measuring.measure
        queries = NodeQueries(name, known, uplink, core, memory, on_demand, settings.model)
        plans = NodePlans(name, uplink, settings.model)
        watch = NodeWatchRoutes(uplink)
        owners = queries, plans, watch, status, publisher, measuring, streams, completions, opinions
        if settings.dns_listen:
            from ncsd.node.dns import serving_node_dns

            dns = serving_node_dns(settings, known, uplink, queries, operations)
            await stack.enter_async_context(dns)
        routes = *owners, NodeTargetRoutes(uplink)
        daemon = await stack.enter_async_context(serving(tcp, settings, guard, operations, routes))
        stack.push_async_callback(completions.aclose)
        if not emulation.crashes:
            stack.push_async_callback(membership.leave)
        async with background(
            membership.run(status.own_problems),
            driver.run(),
            fetcher.keep_records(),
            addresses.keep_resolved(),
            diagnosis.run(),
            streams.keep_saved(),
            _keep_saved(state, core),
        ):
            yield NodeDaemon(daemon.url, retag)
        state.save(core.agent.position, StoredPairs.of(core))
        if core.lease:
            state.note_registered()


def _core(
    settings: NodeSettings, emulation: Emulation, state: NodeState, whereabouts: Whereabouts
) -> Core:
    name, addresses = settings.name, [*map(str, whereabouts.addresses)]
    agent = emulation.agent(
        Identity(name, state.key, state.incarnation),
        Table(time.time() - time.monotonic()),
        replace(emulation.timing, interval_s=settings.probe_interval_s),
        rng=np.random.default_rng(emulation.seed),
        now=time.monotonic(),
        references=settings.references,
        model=settings.model,
        restored=state.restored,
        sweep=settings.sweep,
    )
    state.restore(agent)
    tls = settings.tls_cert is not None
    record = HostRecord(name=name, address=addresses[0], tls=tls, tags=settings.tags)
    core = Core(agent, Credentials(name=name, key=state.key), record, time.monotonic)
    if whereabouts.is_fixed:
        core.locate(addresses)
    return core


def _to_servers(settings: NodeSettings, guard: Guard) -> Transport:
    """In random order, so that a fleet spreads itself over its servers."""
    urls = [base_url(url) for url in random.sample(settings.servers, len(settings.servers))]
    return Transport(
        urls,
        prover=Prover.for_servers(guard.fleet_tokens) if guard.fleet_tokens else None,
        tls=trust(settings.tls_ca),
        timeout_s=_SERVER_TIMEOUT_S,
        connections=0,  # the uplink limits queries, and a heartbeat must not wait behind them
    )


async def _keep_saved(state: NodeState, core: Core) -> None:
    """The pairs do not wait once the host has another identity, since they hold its incarnation."""
    saved, checksum, pairs_due = core.record, core.agent.measurer.checksum, 0.0
    while state.is_kept:
        await asyncio.sleep(_SAVE_EVERY_S)
        if core.lease:
            state.note_registered()
        pairs, present = None, core.agent.measurer.checksum
        if core.record.identity != saved.identity or (
            present != checksum and time.monotonic() > pairs_due
        ):
            checksum, pairs_due = present, time.monotonic() + _SAVE_PAIRS_EVERY_S
            pairs = StoredPairs.of(core)
        if pairs or state.trouble or core.record.position != saved.position:
            saved = core.record
            await asyncio.to_thread(state.save, core.agent.position, pairs)

"""Putting a node together."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass, replace

import numpy as np

from ncsd.client.transport import Transport, trust
from ncsd.node.completions import CompletionRoutes
from ncsd.node.fleet.fetcher import Fetcher
from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.membership import Membership
from ncsd.node.fleet.publisher import Publisher
from ncsd.node.fleet.sweep_sync import SweepSync
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.health.diagnosis import Diagnosis
from ncsd.node.health.opinions import Opinions
from ncsd.node.health.status import NodeStatusRoutes
from ncsd.node.measuring.addresses import AddressBook
from ncsd.node.measuring.driver import Driver
from ncsd.node.measuring.duties import Duties, Send
from ncsd.node.measuring.on_demand import Inquiries
from ncsd.node.measuring.outcomes import Outcomes
from ncsd.node.measuring.route_changes import RouteChanges
from ncsd.node.memory import NodeMemory
from ncsd.node.plans import NodePlans
from ncsd.node.queries import NodeQueries
from ncsd.node.settings import NodeSettings
from ncsd.node.state import NodeState, StoredPairs
from ncsd.node.streams import StreamRoutes
from ncsd.node.targets import NodeTargetRoutes
from ncsd.node.watch import NodeWatchRoutes
from ncsd.positioning.host.positioner import Positioner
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
from ncsd.wire.fleet import Credentials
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
    positioner: Callable[..., Positioner] = Positioner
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
        publisher.tags = tagged(tags).tags
        publisher.revise()

    settings = tagged(settings.tags)
    address, guard, name = listen_address(settings, NODE_PORT), Guard(settings), settings.name
    async with AsyncExitStack() as stack:
        tcp, udp = map(stack.enter_context, bind_both(address))
        if settings.state_dir:
            stack.enter_context(claimed(settings.state_dir))
        state = NodeState(settings.state_dir, name)
        credentials = Credentials(name=name, key=state.key)
        positioner = emulation.positioner(
            name,
            rng=np.random.default_rng(emulation.seed),
            references=settings.references,
            model=settings.model,
            restored=state.restored,
            sweep=settings.sweep,
            clock=time.monotonic,
        )
        sync, outcomes = SweepSync(positioner), Outcomes(positioner, changes := RouteChanges(name))
        if settings.sweep:
            state.restore(positioner.sweep)
        reflector = Reflector(name, guard.fleet_tokens, positioner, emulation.delay)
        outcome, tokens = outcomes.record, guard.fleet_tokens
        prober = stack.enter_context(probing(udp, name, settings.probe, tokens, reflector, outcome))

        uplink = Uplink(await stack.enter_async_context(aclosing(_to_servers(settings, guard))))
        to_peers = await stack.enter_async_context(aclosing(peer_transport(settings, guard)))
        addresses, known = AddressBook(), KnownHosts(name, uplink, positioner.doubt)
        publisher = Publisher(settings, Address(*tcp.getsockname()[:2]), positioner, known, uplink)
        guard.own_contact = lambda: publisher.record
        fetcher = Fetcher(credentials, positioner, uplink, to_peers, addresses, known)
        duties = Duties(positioner.sweep, settings.probe, uplink.due, emulation.to_targets)
        membership = Membership(
            credentials,
            uplink,
            publisher,
            positioner,
            addresses,
            known,
            sync,
            duties,
            settings.take_over or state.lost_key,
        )
        interval_s, threads = settings.probe_interval_s, not emulation.crowded
        driver = Driver(
            positioner,
            prober,
            addresses,
            fetcher,
            publisher,
            sync,
            duties,
            uplink,
            interval_s,
            threads,
        )
        opinions = Opinions(name, uplink, to_peers)
        diagnosis = Diagnosis(
            settings.probe,
            membership,
            publisher,
            positioner,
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
            publisher,
            positioner,
            prober,
            reflector,
            diagnosis,
            changes,
            known.directory,
            duties,
        )
        completions = CompletionRoutes(settings, positioner, known, uplink, to_peers)
        metrics = status.metrics, streams.metrics, completions.metrics
        operations = OperationRoutes("node", status.not_ready, metrics)
        memory = NodeMemory(name, positioner, sync.widening)
        inquiries = Inquiries(outcomes.inquiries, positioner, addresses, prober)
        on_demand = OnDemand(memory, to_peers)
        on_demand.local[name] = inquiries.measure
        queries = NodeQueries(name, known, uplink, sync, memory, on_demand, settings.model)
        plans = NodePlans(name, uplink, settings.model)
        watch = NodeWatchRoutes(uplink)
        owners = queries, plans, watch, status, publisher, inquiries, streams, completions, opinions
        if settings.dns_listen:
            from ncsd.node.dns import serving_node_dns

            dns = serving_node_dns(settings, known, uplink, queries, operations)
            await stack.enter_async_context(dns)
        routes = *owners, duties, NodeTargetRoutes(uplink)
        daemon = await stack.enter_async_context(serving(tcp, settings, guard, operations, routes))
        stack.push_async_callback(completions.aclose)
        if not emulation.crashes:
            stack.push_async_callback(membership.leave)
        async with background(
            membership.run(status.report),
            driver.run(),
            fetcher.keep_records(),
            addresses.keep_resolved(),
            diagnosis.run(),
            streams.keep_saved(),
            _keep_saved(state, publisher, positioner, membership),
        ):
            yield NodeDaemon(daemon.url, retag)
        state.save(positioner.position, StoredPairs.of(name, positioner.sweep))
        if membership.lease:
            state.note_registered()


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


async def _keep_saved(
    state: NodeState, publisher: Publisher, positioner: Positioner, membership: Membership
) -> None:
    sweep = positioner.sweep
    saved, changes, pairs_due = publisher.record.position, sweep.ledger.changes, 0.0
    while state.is_kept:
        await asyncio.sleep(_SAVE_EVERY_S)
        if membership.lease:
            state.note_registered()
        pairs = None
        if sweep.ledger.changes != changes and time.monotonic() > pairs_due:
            changes, pairs_due = sweep.ledger.changes, time.monotonic() + _SAVE_PAIRS_EVERY_S
            pairs = StoredPairs.of(publisher.record.name, sweep)
        if pairs or state.trouble or publisher.record.position != saved:
            saved = publisher.record.position
            await asyncio.to_thread(state.save, positioner.position, pairs)

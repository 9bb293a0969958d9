"""Putting a node together."""

import asyncio
import random
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass

import numpy as np

from ncsd.client.transport import Transport, trust
from ncsd.node.completions import CompletionRoutes
from ncsd.node.diagnosis import Diagnosis
from ncsd.node.known import KnownHosts
from ncsd.node.membership import Membership
from ncsd.node.peers import AddressBook, peer_transport
from ncsd.node.publisher import Publisher
from ncsd.node.queries import NodeQueries
from ncsd.node.references import References
from ncsd.node.reflector import Delay, Reflector
from ncsd.node.route_changes import RouteChanges
from ncsd.node.settings import NodeSettings
from ncsd.node.sockets import bind_both, probing
from ncsd.node.state import NodeState
from ncsd.node.status import StatusRoutes
from ncsd.node.streams import StreamRoutes
from ncsd.node.survey import Survey
from ncsd.node.uplink import Uplink
from ncsd.positioning.positioner import Positioner
from ncsd.service.access import Guard
from ncsd.service.listener import Daemon, listen_address, serving
from ncsd.service.operations import OperationRoutes
from ncsd.service.state_folder import claimed
from ncsd.service.tasks import background
from ncsd.wire.addresses import NODE_PORT, Address, base_url
from ncsd.wire.fleet import Credentials

_SERVER_TIMEOUT_S = 4.0
_SAVE_EVERY_S = 5.0


@dataclass(frozen=True, kw_only=True)
class Emulation:
    """What a simulation changes in a node. A node that ``crashes`` ends without leaving.

    A ``crowded`` one shares its loop with hundreds, where a solver's thread would only fight the
    loop for the GIL.
    """

    delay: Delay | None = None
    positioner: Callable[..., Positioner] = Positioner
    seed: int | None = None
    crashes: bool = False
    crowded: bool = False


def run_node(settings: NodeSettings) -> AbstractAsyncContextManager[Daemon]:
    """Be a host of the fleet while the block runs. What it gives has the node's ``url``."""
    return run_emulated_node(settings, Emulation())


@asynccontextmanager
async def run_emulated_node(settings: NodeSettings, emulation: Emulation) -> AsyncIterator[Daemon]:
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
        )
        reflector = Reflector(name, guard.fleet_tokens, positioner, emulation.delay)
        routes = RouteChanges(name)
        prober = stack.enter_context(
            probing(udp, settings, guard.fleet_tokens, reflector, routes.tap(positioner.probed))
        )

        uplink = Uplink(await stack.enter_async_context(aclosing(_to_servers(settings, guard))))
        to_peers = await stack.enter_async_context(aclosing(peer_transport(settings, guard)))
        addresses, known = AddressBook(), KnownHosts(name, uplink)
        publisher = Publisher(settings, Address(*tcp.getsockname()[:2]), positioner, known, uplink)
        references = References(credentials, positioner, uplink, to_peers, addresses, known)
        membership = Membership(
            credentials, uplink, publisher, positioner, addresses, known, settings.take_over
        )
        survey = Survey(
            positioner,
            prober,
            addresses,
            references,
            publisher.revise,
            settings.probe_interval_s,
            threads=not emulation.crowded,
        )
        diagnosis = Diagnosis(
            settings, membership, publisher, positioner, references, prober, reflector
        )
        status = StatusRoutes(
            settings, state, uplink, publisher, positioner, prober, reflector, diagnosis, routes
        )
        streams = await stack.enter_async_context(aclosing(StreamRoutes(settings.state_dir)))
        completions = CompletionRoutes(settings, positioner, known, uplink, to_peers)
        metrics = status.metrics, streams.metrics, completions.metrics
        operations = OperationRoutes("node", status.not_ready, metrics)
        queries = NodeQueries(name, known, uplink, settings.model)
        owners = queries, status, publisher, streams, completions
        daemon = await stack.enter_async_context(serving(tcp, settings, guard, operations, owners))
        stack.push_async_callback(completions.aclose)
        if not emulation.crashes:
            stack.push_async_callback(membership.leave)
        async with background(
            membership.run(status.report),
            survey.run(),
            references.keep_records(),
            addresses.keep_resolved(),
            diagnosis.run(),
            streams.keep_saved(),
            _keep_saved(state, publisher, positioner),
        ):
            yield daemon
        state.save(positioner.position)


def _to_servers(settings: NodeSettings, guard: Guard) -> Transport:
    """In random order, so that a fleet spreads itself over its servers."""
    urls = [base_url(url) for url in random.sample(settings.servers, len(settings.servers))]
    return Transport(
        urls, token=guard.own_token, tls=trust(settings.tls_ca), timeout_s=_SERVER_TIMEOUT_S
    )


async def _keep_saved(state: NodeState, publisher: Publisher, positioner: Positioner) -> None:
    saved = publisher.record.position
    while state.is_kept:
        await asyncio.sleep(_SAVE_EVERY_S)
        if state.trouble or publisher.record.position != saved:
            saved = publisher.record.position
            await asyncio.to_thread(state.save, positioner.position)

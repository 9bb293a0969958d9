"""``ncsd simulate``."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from ncsd import InputError
from ncsd.cli import daemons
from ncsd.cli.analysis.options import ColumnFlags
from ncsd.cli.flags import option, under
from ncsd.cli.terminal import JsonFlag, print_json, printable
from ncsd.limits import DEFAULT_SWEEP, landmarks_for

if TYPE_CHECKING:
    import asyncio

    from ncsd.simulation.worlds import World

_DEFAULT_NODES = 100
_fault = under("Faults")


def command(
    access: daemons.TokenFlags,
    picks: ColumnFlags,
    nodes: Annotated[
        int | None, option("How many nodes to run.", default="100, or all of the matrix")
    ] = None,
    matrix: Annotated[
        Path | None, option("Take RTTs from this file, not from a synthetic world.")
    ] = None,
    unit: Annotated[str | None, option("The file's unit: s, ms, us or ns.")] = None,
    listen: daemons.Listen = "127.0.0.1:7400",
    duration: Annotated[
        float | None, option("Stop after this long.", "SECONDS", default="never")
    ] = None,
    seed: Annotated[int, option("Seeds the world and the faults.", min=0)] = 0,
    model: daemons.Model = "auto",
    references: Annotated[int, option("How many hosts each node probes.")] = 32,
    probe_interval: Annotated[
        float | None,
        option("The time between a node's probes.", "SECONDS", default="to fit a core"),
    ] = None,
    sweep: daemons.Sweep = DEFAULT_SWEEP,
    targets: Annotated[
        float, option("This share of the hosts are targets, and run no node.", "SHARE")
    ] = 0.0,
    lease: daemons.Lease = 20.0,
    loss: Annotated[float, _fault("Lose this share of the probes.", "SHARE")] = 0.0,
    churn: Annotated[
        float, _fault("Crash and rebuild this share of the hosts a minute.", "SHARE")
    ] = 0.0,
    liars: Annotated[
        float, _fault("This share of the hosts lie about RTTs and position.", "SHARE")
    ] = 0.0,
    partition: Annotated[
        str | None, _fault("Cut the fleet in two between these seconds.", "START-END")
    ] = None,
    cut: Annotated[
        list[str] | None,
        _fault(
            "Cut two groups apart, or one from the rest, between these seconds: europe,asia@30-90. "
            "A group is a tag, a tag's value, a host or a pattern of hosts. The end is optional, "
            "and the flag may be repeated.",
            "A,B@START-END",
        ),
    ] = None,
    lossy: Annotated[
        list[str] | None,
        _fault("Likewise, lose this share of their probes, or 0.3.", "A,B@START-END:SHARE"),
    ] = None,
    shift: Annotated[
        list[str] | None,
        _fault("Likewise, make their route this much longer, or 50 ms.", "A,B@START-END:MS"),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a server and many real nodes on loopback, with emulated RTTs, and score them live."""
    from ncsd.cli import watching
    from ncsd.server import ServerSettings
    from ncsd.service.process import run_until_signalled
    from ncsd.simulation.swarm.link_faults import parse_link_faults
    from ncsd.simulation.swarm.scenario import Faults, Scenario, parse_partition
    from ncsd.simulation.swarm.simulation import simulate
    from ncsd.simulation.targets import draw_targets

    if duration is not None and not duration > 0:
        raise InputError("--duration must be more than 0 seconds")
    daemons.start_logging(daemons.LogFlags(log_level="error"))
    times_s = parse_partition(partition) if partition else None
    settings = ServerSettings(
        listen=listen,
        lease_s=lease,
        landmark_count=landmarks_for(references),
        model=model,
        **vars(access),
    )
    network, names = _world(nodes, matrix, unit, picks, seed)
    links = parse_link_faults(
        {"cut": cut or (), "lossy": lossy or (), "shift": shift or ()}, names, network.tags
    )
    for link in links:
        if duration and link.start_s >= duration:
            raise InputError(f"--{link.kind} starts at {link.start_s:g} s, when --duration is over")
    faults = Faults(loss=loss, churn=churn, liars=liars, links=links)
    rows = frozenset(draw_targets(len(names), targets, seed).nonzero()[0].tolist())
    scenario = Scenario(world=network, names=names, seed=seed, faults=faults, targets=rows)
    if times_s:
        scenario = scenario.partitioned(*times_s)
    hosts, world = len(names), matrix.name if matrix else "synthetic world"

    async def main(stop: "asyncio.Event") -> None:
        async with simulate(
            scenario, settings, references=references, interval_s=probe_interval, sweep=sweep
        ) as simulation:
            print(
                printable(
                    f"Simulating {hosts} hosts ({world}) at {simulation.url}. Ctrl-C ends it."
                ),
                file=sys.stderr if as_json else sys.stdout,
                flush=True,
            )
            reading = await watching.watch(simulation, stop, duration or math.inf, quiet=as_json)
            if as_json:
                print_json(watching.summary(simulation, reading, world))
            else:
                print(printable(watching.conclusion(simulation, reading, world)), flush=True)

    run_until_signalled(main)


def _world(
    nodes: int | None, matrix: Path | None, unit: str | None, picks: ColumnFlags, seed: int
) -> tuple["World", list[str]]:
    from ncsd.files import load_latency
    from ncsd.service.settings import check_range
    from ncsd.simulation.swarm.scenario import MAX_NODES
    from ncsd.simulation.worlds import World, synthetic_world

    if nodes is not None:
        check_range("--nodes", nodes, 1, MAX_NODES)
    if matrix is None:
        world = synthetic_world(nodes or _DEFAULT_NODES, seed=seed)
        world.tags[:] = [(*tags, "world=synthetic") for tags in world.tags]
        return world, [f"host-{row}" for row in range(len(world.rtt_ms))]
    with picks.choosing() as choice:
        latency = load_latency(matrix, unit, choice)
    if nodes and nodes > len(latency.names):
        raise InputError(f"--nodes is {nodes}, but {matrix} has only {len(latency.names)} hosts")
    if not nodes and len(latency.names) > MAX_NODES:
        raise InputError(f"{matrix} has more than {MAX_NODES:,} hosts: take some with --nodes")
    return World(latency.rtt_ms[:nodes, :nodes]), list(latency.names[:nodes])

"""Showing a simulation while it runs, and its result when it ends."""

import asyncio
import shlex
import sys
import time
from contextlib import suppress
from typing import Any, TextIO
from urllib.parse import quote, urlencode

import numpy as np

from ncsd.cli.terminal import printable
from ncsd.client import Unavailable
from ncsd.service.tasks import background
from ncsd.simulation.scoring import Score
from ncsd.simulation.swarm.simulation import Reading, Simulation
from ncsd.wire.answers import MAX_MATRIX_HOSTS

_BAR_CELLS = 20
_LIVE_SCORED_HOSTS = 150
_FILLING_STEP_S = 1.0
_SCORE_STEP_S = 5.0
_EVENTS_STEP_S = 1.0


async def watch(
    simulation: Simulation, stop: asyncio.Event, duration_s: float, quiet: bool
) -> Reading:
    """Report until told to stop or out of time, and return a last, full reading."""
    out = sys.stderr if quiet else sys.stdout
    async with background(_tell_faults(simulation, out), _tell_events(simulation, out)):
        await _tell_progress(simulation, stop, duration_s, out)
    return await simulation.read(MAX_MATRIX_HOSTS)


async def _tell_faults(simulation: Simulation, out: TextIO) -> None:
    async for fault, begins in simulation.switch_faults():
        _tell(simulation, f"fault {'begins' if begins else 'ends'}: {fault}", out)


async def _tell_events(simulation: Simulation, out: TextIO) -> None:
    while True:
        await asyncio.sleep(_EVENTS_STEP_S)
        with suppress(Unavailable):  # the cursor keeps them for the next time
            for event in await simulation.new_events():
                _tell(simulation, f"event {event.kind}: {event.message}", out)


def _tell(simulation: Simulation, news: str, out: TextIO) -> None:
    print(printable(f"{simulation.elapsed_s:5.0f} s  {news}"), file=out, flush=True)


async def _tell_progress(
    simulation: Simulation, stop: asyncio.Event, duration_s: float, out: TextIO
) -> None:
    hosts, ends_at = len(simulation.scenario.names), time.monotonic() + duration_s
    scored_at, filled = time.monotonic(), False
    stopped = asyncio.create_task(stop.wait())
    while not stopped.done() and (left_s := ends_at - time.monotonic()) > 0:
        await asyncio.wait([stopped], timeout=min(_FILLING_STEP_S, left_s))
        scoring = time.monotonic() - scored_at >= _SCORE_STEP_S
        if stopped.done() or time.monotonic() >= ends_at or (filled and not scoring):
            continue
        reading = await simulation.read(_LIVE_SCORED_HOSTS if scoring else 0)
        scored_at = time.monotonic() if scoring else scored_at
        print(_progress(reading, hosts), file=out, flush=True)
        if reading.filled_s is not None and not filled:
            filled = True
            print(printable(_invitation(simulation)), file=out, flush=True)
    stopped.cancel()


def summary(simulation: Simulation, reading: Reading, world: str) -> dict[str, Any]:
    return {
        "world": world,
        "url": simulation.url,
        "nodes": len(simulation.scenario.start_order),
        "targets": {"count": len(simulation.scenario.targets)} | _figures(reading.to_targets),
        "positioned": reading.positioned,
        "elapsed_s": reading.elapsed_s,
        "filled_s": reading.filled_s,
        **_figures(reading.score),
        "answered": _figures(reading.answered),
        "measured_share": reading.measured,
        "probes_per_host": reading.probes_per_host,
        "self_audit": reading.self_audit.model_dump(),
        "events": [event.model_dump() for event in simulation.events],
    }


def _figures(found: Score | None) -> dict[str, Any]:
    figures = {key: getattr(found, key, None) for key in ("median_error", "p90_error", "stretch")}
    return {"pairs": found.pairs if found else 0} | figures


def conclusion(simulation: Simulation, reading: Reading, world: str) -> str:
    hosts = len(simulation.scenario.names)
    lines = [
        f"{world}: {reading.positioned} of {hosts} hosts positioned, {reading.elapsed_s:.0f} s run."
    ]
    if found := reading.answered:
        lines += [
            f"On all {found.pairs:,} pairs, {reading.measured:.0%} measured: {_errors(found)}."
        ]
    if found := reading.score:
        lines += [f"The model alone, on {found.pairs:,} pairs that it never saw: {_errors(found)}."]
    else:
        lines += ["No pair to score the model on: it has seen every positioned one."]
    if found := reading.to_targets:
        lines += [
            f"From nodes to targets, on {found.pairs:,} pairs never probed: {_errors(found)}."
        ]
    if simulation.begun:
        lines += ["Pairs that are unreachable, or whose route was changed, are not scored."]
    return "\n".join(lines)


def _errors(found: Score) -> str:
    return (
        f"median error {found.median_error:.1%}, 90th percentile {found.p90_error:.1%}, "
        f"nearest-host stretch {found.stretch:.2f}"
    )


def _progress(reading: Reading, hosts: int) -> str:
    cells = min(_BAR_CELLS, _BAR_CELLS * reading.positioned // hosts)
    line = (
        f"{reading.elapsed_s:5.0f} s  [{'#' * cells:.<{_BAR_CELLS}}] "
        f"{reading.positioned}/{hosts} positioned"
    )
    if found := reading.answered:
        line += (
            f", {reading.measured:.0%} of pairs measured  median error {found.median_error:.1%}, "
            f"90th percentile {found.p90_error:.1%}"
        )
    return line


def _invitation(simulation: Simulation) -> str:
    """Names the first pair that is no link, whose prediction will give way to a measurement."""
    names, probed = simulation.scenario.names, simulation.workers.probed
    node = np.isin(range(len(names)), simulation.scenario.start_order)
    unprobed = np.argwhere(np.triu(~(probed | probed.T), 1) & np.outer(node, node))
    a, b = unprobed[0] if len(unprobed) else (0, -1)
    query = urlencode({"from": names[a], "to": names[b]}, quote_via=quote)
    return (
        f"\nEvery host is positioned. Open {simulation.url}/ or ask:\n\n"
        f"  curl {shlex.quote(f'{simulation.url}/v1/distance?{query}')}\n"
    )

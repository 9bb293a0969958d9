"""One node's part in one completion: driving its agent in step with its neighbours."""

import asyncio
import hashlib
import json
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from ncsd.errors import InputError, NcsdError
from ncsd.jobs.completions.edge import Edge, framed
from ncsd.service.tasks import background
from ncsd.solvers.arrays import Floats
from ncsd.solvers.completion import Agent, Graph, Share
from ncsd.wire.completions import CompletionJob, CompletionRequest, State, Terms
from ncsd.wire.problems import TooLarge

MAX_NEIGHBOURS = 64
MAX_SHARED_ENTRIES = 1_000_000  # rows x rank x neighbours
# Numbers handled in a step, up to which it takes under a millisecond and stays on the loop.
_LIGHT_STEP = 50_000
_BEATS = 4  # in each span of patience
_PARTING_S = 2.0

_log = logging.getLogger(__name__)

Dial = Callable[[str, str, Edge], Coroutine[Any, Any, None]]


class Job:
    """``filled`` is the result, rows x columns, once ``state`` is done."""

    def __init__(self, host: str, asked: CompletionRequest, columns: Floats) -> None:
        graph = Graph.ring(asked.hosts) if asked.edges is None else Graph(asked.hosts, asked.edges)
        neighbours = graph.neighbours(host)
        self._shape = columns.shape
        rows = len(columns)
        shared = rows * asked.rank * max(len(neighbours), 1)
        if len(neighbours) > MAX_NEIGHBOURS or shared > MAX_SHARED_ENTRIES:
            raise TooLarge(
                f"a node takes {MAX_NEIGHBOURS} neighbours, and rows x rank x neighbours "
                f"may be at most {MAX_SHARED_ENTRIES:,}"
            )
        options = {"method", "shrinkage", "tolerance", "max_iterations", "seed"}
        self._agent = Agent(host, graph, columns, asked.rank, **asked.model_dump(include=options))
        self._light = (shared + columns.size) * (1 + asked.rank / 8) < _LIGHT_STEP
        self._host, self._asked = host, asked.model_copy(update={"columns": [], "edges": None})
        self.name = asked.name
        self.state: State = "joining"
        self.ended = asyncio.Event()
        self.filled: Floats | None = None
        self._reason: str | None = None
        self._dropped: dict[str, str] = {}
        self._started_at = time.monotonic()
        self.ended_at: float | None = None
        self._news = asyncio.Event()
        terms = _terms(asked, graph, rows)
        self.edges = {neighbour: Edge(terms, self._note_news) for neighbour in neighbours}
        self._figures = self._take_figures()

    def summary(self) -> CompletionJob:
        iterations, residual, converged, neighbours = self._figures
        return CompletionJob(
            name=self.name,
            state=self.state,
            reason=self._reason,
            rows=self._shape[0],
            columns=self._shape[1],
            rank=self._asked.rank,
            iterations=iterations,
            residual=residual,
            converged=converged,
            neighbours=neighbours,
            dropped=self._dropped,
            elapsed_s=round((self.ended_at or time.monotonic()) - self._started_at, 3),
        )

    def cancel(self) -> None:
        self._end("cancelled")

    async def run(self, dial: Dial) -> None:
        """Of two neighbours, the one whose name sorts first calls the other."""
        calls = [dial(self.name, far, edge) for far, edge in self.edges.items() if self._host < far]
        try:
            async with background(self._keep_time(), *calls):
                await self._attempt()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_PARTING_S):
                        for edge in self.edges.values():
                            await edge.parted()
        finally:
            self.cancel()
            for edge in self.edges.values():
                edge.hang_up()
            self.edges = {}
            del self._agent  # a finished job keeps its result alone

    async def _attempt(self) -> None:
        try:
            await self._iterate()
        except NcsdError as error:
            self._end("failed", str(error))
        except Exception:  # noqa: BLE001 - one job must not take the daemon down
            _log.exception("the completion %r failed", self.name)
            self._end("failed", "ncsd has a bug; its log has the details")

    async def _iterate(self) -> None:
        agent = self._agent
        while True:
            share = agent.share()
            frame = framed(share) if self._light else await asyncio.to_thread(framed, share)
            for neighbour in agent.neighbours:
                self.edges[neighbour].post(frame)
            if agent.finished:
                self.filled = (await asyncio.to_thread(agent.result)).filled
                self._end("done")
                return
            await self._news_from_all()
            if self.ended.is_set():
                return
            shares, self.state = self._collect(), "running"
            if self._light:
                agent.step(shares)
            else:
                await asyncio.to_thread(agent.step, shares)
            self._figures = self._take_figures()

    async def _news_from_all(self) -> None:
        self._news.clear()
        self._note_news()
        await (asyncio.sleep(0) if self._news.is_set() else self._news.wait())

    def _note_news(self) -> None:
        if self.ended.is_set() or all(edge.inbox or edge.lost for edge in self.edges.values()):
            self._news.set()

    def _collect(self) -> dict[str, Share]:
        """Each neighbour's next share. One that has no sound share to give is dropped."""
        shares = {}
        for neighbour in self._agent.neighbours:
            edge = self.edges[neighbour]
            try:
                if not edge.inbox:
                    raise InputError(edge.lost)
                self._agent.check(share := edge.inbox.popleft())
                shares[neighbour] = share
            except InputError as error:
                edge.lose(str(error))
                self._agent.drop(neighbour)
                self._dropped[neighbour] = str(error)
                _log.warning("the completion %r drops %r: %s", self.name, neighbour, error)
        if self._dropped and not shares:
            self._figures = self._take_figures()
            causes = [f"{name}: {why}" for name, why in list(self._dropped.items())[:3]]
            raise NcsdError(f"no neighbour is left ({'; '.join(causes)})")
        return shares

    async def _keep_time(self) -> None:
        """Silence is counted in beats, so that a stall of this node is not held against others."""
        asked = self._asked
        beat_s = min(asked.patience_s, asked.join_timeout_s, asked.timeout_s) / _BEATS
        while True:
            await asyncio.sleep(beat_s)
            if time.monotonic() - self._started_at > asked.timeout_s:
                self._end("failed", f"it did not end within its timeout of {asked.timeout_s:g} s")
            for edge in self.edges.values():
                edge.beat()
                edge.silent_s += beat_s
                limit_s = asked.patience_s if edge.met else asked.join_timeout_s
                if edge.silent_s > limit_s and not edge.lost:
                    what = "was silent for" if edge.met else "did not join within"
                    cause = f" ({edge.last_error})" if edge.last_error else ""
                    edge.lose(f"it {what} {limit_s:g} s{cause}")

    def _end(self, state: State, reason: str | None = None) -> None:
        if self.ended.is_set():
            return
        self.state, self._reason, self.ended_at = state, reason, time.monotonic()
        for edge in self.edges.values():
            edge.leave(f"its job ended as {state}")
        self.ended.set()
        self._news.set()

    def _take_figures(self) -> tuple[int, float, bool, list[str]]:
        """Read between steps, as a heavy one runs in another thread."""
        agent = self._agent
        return agent.iterations, agent.residual, agent.converged, list(agent.neighbours)


def _terms(asked: CompletionRequest, graph: Graph, rows: int) -> Terms:
    # Only in a job on RTTs does the hosts' order matter: there it is the order of the rows.
    hosts = list(asked.hosts) if asked.columns == "rtt" else sorted(asked.hosts)
    layout = [asked.columns == "rtt", hosts, sorted(graph.edges)]
    return Terms(
        rows=rows,
        graph=hashlib.sha256(json.dumps(layout).encode()).hexdigest(),
        **asked.model_dump(include={"rank", "max_iterations", "seed", "patience_s"}),
    )

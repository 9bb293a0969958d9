"""The client's calls to a node's ``/v1/completions``."""

from collections.abc import Iterable, Sequence
from typing import Literal, TypedDict, Unpack

from ncsd.client.streams import Numbers
from ncsd.client.transport import Call, Transport, segment
from ncsd.wire.codec import checked
from ncsd.wire.completions import (
    CompletedColumns,
    CompletionJob,
    CompletionList,
    CompletionRequest,
    FleetCompletion,
    FleetCompletionRequest,
    WatchQuery,
)

_POLL_S = 20.0
_FLEET_TIMEOUT_S = 150.0


class Options(TypedDict, total=False):
    method: Literal["sor", "gs"]
    shrinkage: float
    tolerance: float
    max_iterations: int
    seed: int
    join_timeout_s: float
    patience_s: float
    timeout_s: float


class CompletionCalls:
    _transport: Transport

    async def start_completion(
        self,
        name: str,
        columns: Iterable[Numbers],
        *,
        rank: int,
        hosts: Sequence[str],
        edges: Iterable[tuple[str, str]] | None = None,
        **options: Unpack[Options],
    ) -> CompletionJob:
        """Give this node its columns of a job: for an array ``w``, pass ``w.T``."""
        fields = {"name": name, "rank": rank, "hosts": hosts, "edges": edges, **options}
        fields["columns"] = [c.tolist() if hasattr(c, "tolist") else c for c in columns]
        body = checked(CompletionRequest, fields)
        return await self._transport.ask(Call("POST", "/v1/completions", body=body), CompletionJob)

    async def start_fleet_completion(
        self,
        name: str,
        *,
        rank: int | None = None,
        hosts: Sequence[str] | None = None,
        **options: Unpack[Options],
    ) -> FleetCompletion:
        """Start a job on every host, in which its column is the RTTs that it has measured."""
        body = checked(FleetCompletionRequest, {"rank": rank, "hosts": hosts, **options})
        call = Call("POST", f"{_path(name)}/fleet", body=body, timeout_s=_FLEET_TIMEOUT_S)
        return await self._transport.ask(call, FleetCompletion)

    async def completions(self) -> list[CompletionJob]:
        call = Call("GET", "/v1/completions")
        return (await self._transport.ask(call, CompletionList)).completions

    async def completion(self, name: str, *, wait: bool = False) -> CompletionJob:
        """How the job stands on this node; with ``wait``, once it has ended."""
        query = WatchQuery(wait_s=_POLL_S * wait)
        call = Call("GET", _path(name), query, timeout_s=2 * _POLL_S if wait else None)
        while True:
            job = await self._transport.ask(call, CompletionJob)
            if not wait or job.state not in ("joining", "running"):
                return job

    async def completed_columns(self, name: str) -> CompletedColumns:
        """This node's own columns, from a job that is done."""
        return await self._transport.ask(Call("GET", f"{_path(name)}/columns"), CompletedColumns)

    async def delete_completion(self, name: str) -> CompletionJob:
        """Cancel the job on this node if it is running, and forget it."""
        return await self._transport.ask(Call("DELETE", _path(name)), CompletionJob)


def _path(name: str) -> str:
    return f"/v1/completions/{segment(name)}"

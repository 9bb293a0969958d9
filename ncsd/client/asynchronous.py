"""The client for asyncio programs."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, Self, TypeVar

from ncsd.client.completions import CompletionCalls
from ncsd.client.plans import PlanCalls
from ncsd.client.streams import StreamCalls
from ncsd.client.targets import TargetCalls
from ncsd.client.transport import Call, Transport, segment, trust
from ncsd.errors import InputError
from ncsd.limits import ModelName
from ncsd.wire.addresses import IpVersion, base_url
from ncsd.wire.answers import (
    MAX_PAGE,
    Distance,
    DistanceQuery,
    Host,
    HostDetail,
    HostPage,
    HostsQuery,
    Matrix,
    MatrixRequest,
    Nearest,
    NearestQuery,
)
from ncsd.wire.base import several
from ncsd.wire.codec import checked
from ncsd.wire.status import Status
from ncsd.wire.tokens import check_token
from ncsd.wire.watch import MAX_EVENTS, Events, EventsQuery, Summary, SummaryQuery

DEFAULT_URL = "http://127.0.0.1:7400"

_Hinted = TypeVar("_Hinted", Nearest, HostPage)


class Client(CompletionCalls, PlanCalls, StreamCalls, TargetCalls):
    """Asks a server or a node. Use it with ``async with``, or call ``close``.

    Given several URLs, it moves to the next when one is down. ``tls_ca`` is a PEM file of the
    authority that signed the daemons' certificates. A refusal raises a subclass of ``ApiError``.
    """

    def __init__(
        self,
        url: str | Sequence[str] = DEFAULT_URL,
        *,
        token: str | None = None,
        tls_ca: str | Path | None = None,
        timeout_s: float = 30.0,
    ) -> None:
        if not (urls := [base_url(each) for each in several(url)]):
            raise InputError("a client needs at least one URL")
        if token is not None:
            check_token(token, "token")
        tls = trust(None if tls_ca is None else Path(tls_ca))
        self._transport = Transport(urls, token=lambda: token, tls=tls, timeout_s=timeout_s)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._transport.aclose()

    async def distance(
        self,
        from_: str | None,
        to: str,
        *,
        model: ModelName | None = None,
        max_age_s: float | None = None,
        source: Literal["predicted"] | None = None,
    ) -> Distance:
        """The round-trip time between two hosts. To a node, ``None`` means the node itself.

        With ``max_age_s``, it is measured now unless there is a measurement that young. With
        ``source="predicted"``, it is the model's answer even for a measured pair.
        """
        how = {"model": model, "max_age_s": max_age_s, "source": source}
        query = checked(DistanceQuery, {"from": from_, "to": to} | how)
        return await self._transport.ask(Call("GET", "/v1/distance", query), Distance)

    async def nearest(
        self,
        from_: str | None,
        *,
        k: int = 5,
        among: Iterable[str] | None = None,
        tags: Iterable[str] = (),
        ip_version: IpVersion | None = None,
        model: ModelName | None = None,
        max_age_s: float | None = None,
        source: Literal["predicted"] | None = None,
    ) -> list[Distance]:
        """The ``k`` nearest of the hosts that are in ``among`` and have all the ``tags``."""
        names = () if among is None else several(among)
        if among is not None and not names:
            return []
        fields = {"from": from_, "k": k, "among": names, "tag": several(tags), "model": model}
        options = {"ip_version": ip_version, "max_age_s": max_age_s, "source": source}
        call = Call("GET", "/v1/nearest", checked(NearestQuery, fields | options))
        return _noted(await self._transport.ask(call, Nearest)).hosts

    async def matrix(
        self,
        hosts: Iterable[str],
        *,
        model: ModelName | None = None,
        source: Literal["predicted"] | None = None,
    ) -> Matrix:
        """Every distance among up to 1,000 hosts."""
        body = checked(MatrixRequest, {"hosts": several(hosts), "model": model, "source": source})
        return await self._transport.ask(Call("POST", "/v1/matrix", body=body), Matrix)

    async def hosts(self, *, tags: Iterable[str] = (), search: str = "") -> list[Host]:
        """All positioned hosts that have all the ``tags``, and ``search`` in a name or tag."""
        query = checked(HostsQuery, {"limit": MAX_PAGE, "tag": several(tags), "search": search})
        found: list[Host] = []
        while True:
            page = await self._transport.ask(Call("GET", "/v1/hosts", query), HostPage)
            found += _noted(page).hosts
            if page.next is None:
                return found
            query = query.model_copy(update={"cursor": page.next})

    async def host(self, name: str) -> HostDetail:
        """One host, with its references and its whole position."""
        return await self._transport.ask(Call("GET", f"/v1/hosts/{segment(name)}"), HostDetail)

    async def summary(self, by: str | None = None) -> Summary:
        """RTTs, loss and cuts in the whole fleet, or between the values of tags ``by=value``."""
        query = checked(SummaryQuery, {"by": by})
        return await self._transport.ask(Call("GET", "/v1/summary", query), Summary)

    async def events(self, cursor: str | None = None, *, last: int = MAX_EVENTS) -> Events:
        """The ``last`` events, of those since the answer whose ``next`` is the cursor."""
        query = checked(EventsQuery, {"cursor": cursor, "last": last})
        return await self._transport.ask(Call("GET", "/v1/events", query), Events)

    async def status(self) -> Status:
        """The health of the daemon and its fleet."""
        return await self._transport.ask(Call("GET", "/v1/status"), Status)


def _noted(reply: _Hinted) -> _Hinted:
    if reply.hint:
        level = logging.WARNING if getattr(reply, "partial", False) else logging.INFO
        logging.getLogger("ncsd.client").log(level, "%s", reply.hint)
    return reply

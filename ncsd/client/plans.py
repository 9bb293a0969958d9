"""The client's calls for placements and detours."""

from collections.abc import Iterable, Mapping

from ncsd.client.transport import Call, Transport
from ncsd.limits import DETOUR_MAX_AGE_S, ModelName, Objective
from ncsd.wire.base import several
from ncsd.wire.codec import checked
from ncsd.wire.plans import DetourQuery, Detours, Placement, PlaceRequest


class PlanCalls:
    _transport: Transport

    async def place(
        self,
        k: int,
        *,
        objective: Objective = "mean",
        tags: Iterable[str] = (),
        among: Iterable[str] | None = None,
        for_: Iterable[str] = (),
        weights: Mapping[str, float] | None = None,
        pin: Iterable[str] = (),
        spread: str | None = None,
        present: Iterable[str] = (),
        model: ModelName | None = None,
    ) -> Placement:
        """The ``k`` candidates that serve the clients best.

        Candidates have all the ``tags`` and are in ``among``. Clients have all the tags in
        ``for_`` and are in ``weights``. The result holds the hosts in ``pin``, is even over the
        values of the tag key ``spread``, and is compared with the hosts in ``present``.
        """
        lists = {"tag": tags, "among": among, "for": for_, "pin": pin, "present": present}
        fields = {key: several(texts) for key, texts in lists.items() if texts is not None}
        how = {"k": k, "objective": objective, "weights": weights, "spread": spread, "model": model}
        body = checked(PlaceRequest, fields | how)
        return await self._transport.ask(Call("POST", "/v1/place", body=body), Placement)

    async def detour(
        self,
        from_: str | None,
        to: str,
        *,
        k: int = 3,
        tags: Iterable[str] = (),
        max_age_s: float = DETOUR_MAX_AGE_S,
        model: ModelName | None = None,
    ) -> Detours:
        """Up to ``k`` relays, with all the ``tags``, that beat the direct path by measurement.

        To a node, ``None`` means the node itself.
        """
        how = {"k": k, "tag": several(tags), "max_age_s": max_age_s, "model": model}
        query = checked(DetourQuery, {"from": from_, "to": to} | how)
        return await self._transport.ask(Call("GET", "/v1/detour", query), Detours)

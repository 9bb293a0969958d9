"""A typed client for the REST API, with its answers and its errors. It loads no solver."""

from ncsd.client.asynchronous import Client
from ncsd.client.blocking import BlockingClient
from ncsd.wire.answers import Distance, Host, HostDetail, Matrix
from ncsd.wire.completions import CompletedColumns, CompletionJob, FleetCompletion
from ncsd.wire.plans import Detours, Placement
from ncsd.wire.problems import ApiError, NotPositioned, Unauthorized, Unavailable, UnknownHost
from ncsd.wire.status import Status
from ncsd.wire.streams import Stream, StreamUpdate, Subspace
from ncsd.wire.targets import Target
from ncsd.wire.watch import Event, Events, Summary

__all__ = [
    "ApiError",
    "BlockingClient",
    "Client",
    "CompletedColumns",
    "CompletionJob",
    "Detours",
    "Distance",
    "Event",
    "Events",
    "FleetCompletion",
    "Host",
    "HostDetail",
    "Matrix",
    "NotPositioned",
    "Placement",
    "Status",
    "Stream",
    "StreamUpdate",
    "Subspace",
    "Summary",
    "Target",
    "Unauthorized",
    "Unavailable",
    "UnknownHost",
]

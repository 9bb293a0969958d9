"""Whom a host probes."""

from typing import NamedTuple


class Needs(NamedTuple):
    """How many candidates to fetch from the server."""

    random: int
    near: int

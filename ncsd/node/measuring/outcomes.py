"""Giving each probe's outcome to whoever is waiting for it."""

from ncsd.node.measuring.on_demand import Inquiry
from ncsd.node.measuring.route_changes import RouteChanges
from ncsd.positioning.host.positioner import Positioner


class Outcomes:
    def __init__(self, positioner: Positioner, route_changes: RouteChanges) -> None:
        self.inquiries: dict[str, Inquiry] = {}
        self._positioner, self._route_changes = positioner, route_changes

    def record(self, name: str, rtt_ms: float | None, beacon: bytes | None) -> None:
        is_reference = self._positioner.is_reference(name)
        if inquiry := self.inquiries.get(name):
            inquiry.record(rtt_ms)
            is_reference &= inquiry.familiar
        if is_reference or not inquiry:
            self._positioner.probed(name, rtt_ms, beacon)
        if is_reference:
            self._route_changes.probed(name, rtt_ms)

"""Positions from ranges or round-trip times and a few anchors, and which of them to trust."""

from ncsd.solvers.localization._earth import locate_on_earth
from ncsd.solvers.localization._locate import locate
from ncsd.solvers.localization._result import Locations

__all__ = ["Locations", "locate", "locate_on_earth"]

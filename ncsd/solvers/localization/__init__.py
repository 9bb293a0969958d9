"""Positions from ranges or round-trip times and a few anchors, and which of them to trust."""

from ncsd.solvers.localization.earth import locate_on_earth
from ncsd.solvers.localization.pipeline import locate
from ncsd.solvers.localization.result import Locations

__all__ = ["Locations", "locate", "locate_on_earth"]

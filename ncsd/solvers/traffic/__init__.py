"""Traffic matrices from link loads: who sends how much to whom."""

from ncsd.solvers.traffic.estimate import TrafficEstimate, estimate_traffic
from ncsd.solvers.traffic.routing import route_links
from ncsd.solvers.traffic.series import SlrrOptions

__all__ = ["SlrrOptions", "TrafficEstimate", "estimate_traffic", "route_links"]

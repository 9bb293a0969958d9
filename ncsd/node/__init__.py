"""The daemon on each host: it probes, answers probes, positions itself and answers queries."""

from ncsd.node.daemon import run_node
from ncsd.node.settings import NodeSettings

__all__ = ["NodeSettings", "run_node"]

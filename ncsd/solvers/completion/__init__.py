"""Low-rank matrix completion, in one place or among agents that keep their columns private.

After Ling, Xu, Yin and Wen, "Decentralized low-rank matrix completion".
"""

from ncsd.solvers.completion._agent import Agent, Share
from ncsd.solvers.completion._block import Completion, Method
from ncsd.solvers.completion._central import complete
from ncsd.solvers.completion._graph import Graph
from ncsd.solvers.completion._together import complete_with_agents

__all__ = ["Agent", "Completion", "Graph", "Method", "Share", "complete", "complete_with_agents"]

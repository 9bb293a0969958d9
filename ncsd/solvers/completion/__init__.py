"""Low-rank matrix completion, in one place or among agents that keep their columns private.

After Ling, Xu, Yin and Wen, "Decentralized low-rank matrix completion".
"""

from ncsd.solvers.completion.agent import Agent, Share
from ncsd.solvers.completion.block import Completion, Method
from ncsd.solvers.completion.central import complete
from ncsd.solvers.completion.graph import Graph
from ncsd.solvers.completion.together import complete_with_agents

__all__ = ["Agent", "Completion", "Graph", "Method", "Share", "complete", "complete_with_agents"]

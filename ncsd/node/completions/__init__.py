"""The decentralized matrix completions that a node takes part in."""

from ncsd.node.completions.routes import CompletionRoutes

__all__ = ["CompletionRoutes"]

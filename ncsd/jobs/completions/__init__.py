"""The decentralized matrix completions that a node takes part in."""

from ncsd.jobs.completions.routes import CompletionRoutes

__all__ = ["CompletionRoutes"]

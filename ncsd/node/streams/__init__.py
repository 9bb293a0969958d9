"""The subspace trackers that a node hosts for its users."""

from ncsd.node.streams.routes import StreamRoutes

__all__ = ["StreamRoutes"]

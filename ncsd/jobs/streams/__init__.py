"""The subspace trackers that a node hosts for its users."""

from ncsd.jobs.streams.routes import StreamRoutes

__all__ = ["StreamRoutes"]

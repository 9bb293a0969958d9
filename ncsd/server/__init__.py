"""The information server."""

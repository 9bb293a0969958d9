"""The ``ncsd`` command."""

from ncsd.cli.app import main

__all__ = ["main"]

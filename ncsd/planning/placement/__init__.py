"""Choosing the k candidates that serve a set of clients best. ``objectives.py`` is the way in."""

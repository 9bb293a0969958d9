"""Fleets on one machine."""

__all__: list[str] = []

"""Placements and detours, from the whole fleet's answers."""

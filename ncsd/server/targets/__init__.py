"""Hosts that run no daemon: what users stored, who probes each, and where it stands."""

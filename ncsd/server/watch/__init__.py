"""Watching the whole network: recent probes, cuts, loss and shifts, summaries and events."""

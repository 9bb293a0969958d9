"""A node's dealings with the fleet: its lease, its own record, and those of others."""

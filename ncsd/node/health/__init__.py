"""How a node is doing, and why."""

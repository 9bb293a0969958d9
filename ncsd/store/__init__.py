"""Where a server's state outlives it, and how several servers share one."""

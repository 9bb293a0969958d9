"""What the server and the nodes have in common."""

"""What the server and the nodes have in common: HTTP, access, the directory and its queries."""

__all__: list[str] = []

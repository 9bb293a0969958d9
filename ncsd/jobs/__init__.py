"""What a node hosts for its users: completions and streams."""

"""What a node does with its probes: whom to send them to, when, and what they show."""

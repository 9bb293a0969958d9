"""What crosses the network: messages, their encodings, the probe packet, tokens and errors.

Nothing here is public by this path; ``ncsd.client`` exports the types that users meet.
"""

__all__: list[str] = []

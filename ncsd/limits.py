"""The names and bounds that the model and the wire must agree on. It loads nothing heavy."""

from typing import Literal, TypeAlias

ModelName: TypeAlias = Literal["auto", "refined", "rnc"]
DrawKind: TypeAlias = Literal["random", "near"]

MIN_RTT_MS = 1e-6
MAX_RTT_MS = 1e6
MAX_LANDMARKS = 32


def landmarks_for(references: int) -> int:
    """The most landmarks that can all probe each other with this many references each."""
    return min(max(references, 1) + 1, MAX_LANDMARKS)

"""The sizes and bounds that every host must agree on."""

# The length of RNC's outgoing and incoming vectors, as in its paper.
RANK = 8

# A coord is a point, then a height, then traits; see ``geometry``.
DIMENSIONS = 5
POINT = slice(0, DIMENSIONS)
HEIGHT = DIMENSIONS
TRAITS = slice(DIMENSIONS + 1, DIMENSIONS + 3)
COORD_SIZE = DIMENSIONS + 3

MAX_EPOCH = 2**53
# No correction, and no half of an interval, is a larger log factor than this.
MAX_ERROR = 4.0

"""The names and bounds that the model and the wire must agree on. It loads nothing heavy."""

from typing import Literal, TypeAlias

ModelName: TypeAlias = Literal["auto", "refined", "rnc"]
DrawKind: TypeAlias = Literal["random", "near"]
# Why a pair is swept: a user asked, it is predicted near, its interval is wide, or at random.
PairKind: TypeAlias = Literal["asked", "near", "wide", "audit"]
TargetProbe: TypeAlias = Literal["icmp", "tcp", "stamp"]
Objective: TypeAlias = Literal["mean", "worst", "quorum"]

MIN_RTT_MS = 1e-6
MAX_RTT_MS = 1e6
MAX_LANDMARKS = 32
# The pairs that one host sweeps. With each pair at one of its ends, that covers 8,000 hosts.
MAX_PAIRS = 4096
# With its references and targets, and some to spare.
MAX_ROWS = MAX_PAIRS + 512
PROBE_TIMEOUT_S = 4.0
# A pair is unreachable after so many losses in a row. At 20% loss, that is one run in 15,000.
DEAD_AFTER = 6
# A link's loss is of at most so many probes, and no loss is of probes older than this.
LOSS_WINDOW = 32
RECENT_S = 300.0
# The most outcomes of probes in one heartbeat.
MAX_LOGGED = 1024
# The largest log half-width of a measurement's interval.
MAX_DRIFT = 4.0
# The share of a host's resting probes that sweep. Its references always need some.
DEFAULT_SWEEP = 0.5
MAX_SWEEP = 0.9
# How old the measurements behind a detour may be, and how long a placement or detour is waited for.
DETOUR_MAX_AGE_S = 60.0
PLAN_TIMEOUT_S = 120.0


def landmarks_for(references: int) -> int:
    """The most landmarks that can all probe each other with this many references each."""
    return min(max(references, 1) + 1, MAX_LANDMARKS)

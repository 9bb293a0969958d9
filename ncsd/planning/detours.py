"""Which relays are worth measuring, and which are shown to beat the direct path.

A ``direct`` path is its RTT and the low and high ends of its interval. ``legs`` has the same as
[RTT or low or high, leg, relay], for the leg to each relay and the leg on from it. An RTT is
infinite for a pair that cannot be used, and NaN where nothing is known.
"""

import numpy as np

from ncsd.solvers.arrays import Bools, Floats, Ints


def gains(direct: Floats, legs: Floats) -> Ints:
    """The relays that are quicker by more than the three RTTs are in doubt, quickest first."""
    usable = np.flatnonzero(np.isfinite(legs[0]).all(axis=0))
    rtt_ms, _, high_ms = legs[:, :, usable]
    total_ms = rtt_ms.sum(axis=0)
    own_doubt_ms = direct[0] - direct[1] if np.isfinite(direct[0]) else 0.0
    # The three err independently, so their doubts add as squares.
    doubt_ms = np.sqrt(own_doubt_ms**2 + np.square(high_ms - rtt_ms).sum(axis=0))
    order = total_ms.argsort(kind="stable")
    quicker: Ints = order[(total_ms + doubt_ms < direct[0])[order]]
    return usable[quicker]


def prospects(direct: Floats, legs: Floats, measured: Bools, to_beat_ms: float) -> Ints:
    """The relays that may be quicker than ``to_beat_ms``, likeliest first.

    ``measured`` is [leg, relay]. A prediction does not say that two hosts can connect, so where
    the direct path is cut, relays that are known to reach an end come first.
    """
    rtt_ms, low_ms = legs[:2].sum(axis=1)
    hopeful = np.flatnonzero(~(low_ms >= to_beat_ms) & ~np.isinf(legs[0]).any(axis=0))
    guessed = (~measured).sum(axis=0) * np.isinf(direct[0])
    # A relay that is in doubt has more to gain from a measurement than one with the same estimate.
    return hopeful[np.lexsort(((rtt_ms + low_ms)[hopeful], guessed[hopeful]))]

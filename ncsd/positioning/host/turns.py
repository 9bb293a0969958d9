"""Sharing a host's turns to probe between its references and its sweep."""

from ncsd.positioning.host.references import References
from ncsd.positioning.host.sweep import Sweep

# The sweep's share while it hurries.
HURRIED_SHARE = 0.8


class Turns:
    def __init__(self, references: References, sweep: Sweep, share: float) -> None:
        self._references, self._sweep, self._share = references, sweep, share
        self._credit = 0.0
        self._repaying = False

    def next_peer(self, *, hurried: bool) -> str | None:
        """``hurried`` is whether the host probes faster for a reason other than the sweep.

        None leaves the turn unused: so the sweep gives back the probes that it took in a hurry.
        """
        sweep = self._sweep
        rushing = sweep.hurried
        sweep.debt += rushing and not hurried
        if self._references.has_urgent and not (rushing or hurried):
            self._credit += self._share / 2
        else:
            self._credit += max(self._share, HURRIED_SHARE * rushing)
        if self._credit >= 1:
            self._credit -= 1
            self._repaying = sweep.debt > 0 and not (self._repaying or rushing or hurried)
            if self._repaying:
                sweep.debt -= 1
                return None
            if name := sweep.next_peer():
                return name
        return self._references.next_peer(sparing=not (rushing or hurried)) or sweep.next_peer()

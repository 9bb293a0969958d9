"""Sharing a host's turns to probe between its references and its sweep."""

from ncsd.positioning.host.pace import LONGEST
from ncsd.positioning.host.references import References
from ncsd.positioning.host.sweep import Sweep

# The sweep's share while it hurries.
HURRIED_SHARE = 0.8
# Once a route has changed or a cut has healed, references are hurried for at most so many turns.
LINK_TURNS = 200
# While it is in debt, the sweep uses one of its turns in this many.
REPAYING = 4


class Turns:
    """``debt`` is the probes that the sweep caused beyond the usual rate, which it makes up for."""

    def __init__(self, references: References, sweep: Sweep, share: float) -> None:
        self.debt = 0
        self._references, self._sweep, self._share = references, sweep, share
        self._credit = 0.0
        self._link_turns = self._sweep_turns = 0

    @property
    def rushing(self) -> bool:
        """Whether the sweep has the host probe faster."""
        links = self._link_turns > 0 and self._references.has_urgent
        return (links or self._sweep.hurried) and self.debt < LONGEST

    def rush_links(self) -> None:
        """Probe faster while some references are to be probed soon."""
        self._link_turns = LINK_TURNS

    def next_peer(self, *, hurried: bool) -> str | None:
        """``hurried`` is whether the host probes faster for another reason.

        None is a turn unused.
        """
        sweep, references = self._sweep, self._references
        if sweep.alarmed:
            sweep.alarmed = False
            self.rush_links()
            for reference in references.live("random", "near", "landmark"):
                references.hasten(reference)
        fast = self.rushing or hurried
        self.debt += fast and not hurried
        if fast and sweep.hurried:
            self._credit += max(self._share, HURRIED_SHARE)
        else:
            self._credit += (
                self._share / 2 if references.has_urgent and not hurried else self._share
            )
        if self._credit >= 1:
            self._credit -= 1
            self._sweep_turns += 1
            if self.debt and not fast and self._sweep_turns % REPAYING:
                self.debt -= 1
                return None
            if name := sweep.next_peer():
                return name
        self._link_turns = max(self._link_turns - 1, 0)
        return references.next_peer(sparing=not fast) or sweep.next_peer()

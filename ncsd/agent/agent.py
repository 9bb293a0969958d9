"""One host's decisions. It takes events and the time, and says what to do and when to wake it.

A driver does all input and output: the daemon's with sockets, the simulation's in virtual time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ncsd.agent.exchange import Exchange
from ncsd.agent.fitter import Fitter
from ncsd.agent.measurer import Measurer
from ncsd.agent.peer import Order
from ncsd.agent.recruiter import NOTHING, Candidates, Needs, Recruiter
from ncsd.agent.references import MAX_REFERENCES, References
from ncsd.agent.solves import Solve, Solved
from ncsd.errors import InputError
from ncsd.limits import DrawKind, ModelName
from ncsd.mesh.identity import Identity
from ncsd.mesh.sample import Sample, Status
from ncsd.mesh.table import Table
from ncsd.mesh.timing import Timing
from ncsd.positioning.model.position import Position
from ncsd.positioning.model.prediction import check_model
from ncsd.positioning.stages import STAGES

# When this many references shift within so many of their probes, the position is fitted afresh.
_SHIFTS, _SHIFTED_WITHIN = 3, 48
# When two references have each lost this many probes in a row, many may have died.
_FAILING = 2
# The sweep shares the probes of this many of a join's last stages.
_SWEPT_STAGES = 3


class Step(NamedTuple):
    """A host to probe and the beacon for it; candidates and positions to fetch; a solve to run."""

    probe: Order | None
    beacon: bytes
    needs: Needs
    outdated: Sequence[str]
    solve: Solve | None


class Agent:
    """``references`` is how many hosts it positions itself by, and ``restored`` its position from
    an earlier run. ``sweep`` is the share of its resting probes that go to other hosts.
    """

    def __init__(
        self,
        identity: Identity,
        table: Table,
        timing: Timing,
        *,
        rng: np.random.Generator,
        now: float,
        references: int = 32,
        model: ModelName = "auto",
        restored: Position | None = None,
        sweep: float = 0.0,
    ) -> None:
        if not 1 <= references <= MAX_REFERENCES:
            raise InputError(f"the number of references must be from 1 to {MAX_REFERENCES}")
        check_model(model)
        self.identity, self.sweeps = identity, sweep > 0
        self.measurer = measurer = Measurer(identity, table, timing, sweep, rng.spawn(1)[0], now)
        self.references = References(references, measurer)
        self.exchange = Exchange(measurer, self.references, self._sketch)
        self.schedule = measurer.schedule
        self._recruiter = Recruiter(self.references, measurer, model)
        self._fitter = Fitter(self.references, measurer, self._recruiter, rng, model)
        self._probes = self._reference_probes = 0
        self._shifted_at: dict[str, int] = {}
        self._moves = 0
        if restored:
            self._fitter.adopt(restored)

    @property
    def position(self) -> Position | None:
        return self._fitter.fitted.position if self._fitter.fitted else None

    @property
    def may_sweep(self) -> bool:
        """From the last stages of a join, which have more probes than their references need.

        A host that can get no position still measures those that it can reach.
        """
        if self._fitter.placed:
            return self.sweeps and len(self._fitter.stages) <= _SWEPT_STAGES
        return self.sweeps and bool(self.references.dead())

    def step(self, now: float, *, may_draw: bool = True, may_solve: bool = True) -> Step:
        """Call it at ``schedule.wake_at``. Each wish is told once."""
        fitter, references = self._fitter, self.references
        if self._moves != self.measurer.moves:
            self._moves = self.measurer.moves
            self._refit()
        needs = NOTHING
        if may_draw and fitter.epoch is not None and (fitter.placed or not references.landmarks):
            needs = self._recruiter.needs(fitter.placed, resting=not fitter.stages)
        solve = fitter.plan(self._probes) if may_solve else None
        outdated, fitter.outdated = [n for n in fitter.outdated if n in references.held], []
        if (peer := self.measurer.next_peer(now)) is None:
            return Step(None, b"", needs, outdated, solve)
        return Step(peer.order, self.exchange.probe(peer.order.name, now), needs, outdated, solve)

    def take(self, sample: Sample, now: float) -> None:
        """The outcome of one of its own probes."""
        self._probes += 1
        if sample.to in self.measurer.peers:
            self.exchange.take_reply(sample.to, sample.beacon, now)
        reference = self.references.held.get(sample.to)
        was_dead = reference is not None and reference.dead
        shift_ms = self.measurer.take(sample, now)
        if reference is None:
            return
        self._reference_probes += 1
        if shift_ms:
            self._note_shift(sample.to, beacons=reference.beacons)
        if was_dead and not reference.dead:
            self.references.trim()
        elif sample.status >= Status.LOST and reference.peer.row.failures == _FAILING:
            self._note_failure()

    def reflect(self, name: str, beacon: bytes, now: float) -> bytes:
        """Another host's probe has arrived. Gives the beacon for the reply."""
        if name == self.identity.name:
            return b""
        return self.exchange.take_probe(name, beacon, now, self._probes)

    def follow(
        self, epoch: int | None, landmarks: Sequence[Order], assigned: Position | None, now: float
    ) -> None:
        """Take the server's word: the epoch and, for a landmark, the others and its solution."""
        references, fitter = self.references, self._fitter
        names = {order.name for order in landmarks}
        if references.landmarks != names or not references.held.keys() >= names:
            references.appoint(landmarks, now)
        if epoch is not None and epoch != fitter.epoch:
            fitter.epoch = epoch
            for name in references.held.keys() - references.landmarks:
                references.forget(name)
            fitter.begin(STAGES, self._probes)
            self._hurry()
        if assigned and assigned.epoch == fitter.epoch and fitter.placed:
            fitter.adopt_vectors(assigned)
        elif assigned and assigned.epoch == fitter.epoch:
            fitter.adopt(assigned)
            fitter.begin(STAGES[1:], self._probes)

    def offer(self, kind: DrawKind, candidates: Candidates, now: float) -> None:
        """The server's answer to a step's ``needs``, nearest first if ``kind`` is near."""
        taken, epoch = {self.identity.name, *self.references.held}, self._fitter.epoch
        usable = {o.name: (o, p) for o, p in candidates if o.name not in taken and p.epoch == epoch}
        take = self._recruiter.offer_near if kind == "near" else self._recruiter.offer_random
        take(list(usable.values()), self._fitter.placed, now)

    def learn(self, name: str, position: Position) -> None:
        """A reference's position, as fetched."""
        if reference := self.references.held.get(name):
            reference.learn(position)

    def apply(self, fit: Solved) -> None:
        """The result of a step's solve."""
        self._fitter.apply(fit, self._probes)
        if fit.solve.closes and not self._fitter.stages:
            self.schedule.hurried = False

    def forget(self, name: str) -> None:
        """The host has left the fleet."""
        self.references.forget(name)
        self.references.callers.pop(name, None)
        self.measurer.drop(name)
        if name in self.exchange.told_by:
            self.measurer.table.drop(self.exchange.told_by.pop(name))

    def _sketch(self) -> bytes:
        return self._fitter.sketch

    def _hurry(self) -> None:
        self.schedule.hurried = True
        self.schedule.wake_soon()

    def _refit(self) -> None:
        if self._fitter.epoch is not None:
            self._fitter.start_over(self._probes)
            self._hurry()

    def _note_shift(self, name: str, *, beacons: bool) -> None:
        now, since = self._reference_probes, self._reference_probes - _SHIFTED_WITHIN
        self._shifted_at = {n: at for n, at in self._shifted_at.items() if at > since} | {name: now}
        if len(self._shifted_at) >= _SHIFTS:
            self._shifted_at = {}
            self._refit()
        elif not beacons:
            self._fitter.suspect(name)

    def _note_failure(self) -> None:
        live = [each.peer for each in self.references.held.values() if each.rtt_ms]
        if sum(peer.row.failures >= _FAILING for peer in live) > 1:
            self.measurer.check(live)

"""A fleet for the evaluator in which some hosts are targets, and send no probe."""

from typing import cast, get_args

import numpy as np

from ncsd.errors import InputError
from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS
from ncsd.positioning import ModelName, Position
from ncsd.positioning import target as placing
from ncsd.simulation.network import Estimate, Network, predictions_among
from ncsd.simulation.offline import OfflineFleet
from ncsd.solvers.arrays import Bools, Floats, Ints


def draw_targets(hosts: int, share: float, seed: int) -> Bools:
    """Which hosts are targets."""
    count = round(share * hosts) if 0 <= share < 1 else hosts
    if share != 0 and not 1 <= count <= hosts - 2:
        raise InputError(
            f"--targets is a share that must leave one target and two nodes among {hosts:,} hosts"
        )
    return np.random.default_rng([seed, 3]).permutation(hosts) < count


class _Among(Network):
    """The part of a network that lies among some of its hosts."""

    def __init__(self, whole: Network, rows: Ints) -> None:
        self.hosts, self._whole, self._rows = len(rows), whole, rows

    def measure(self, sources: Ints | int, targets: Ints | int) -> Floats:
        return self._whole.measure(self._rows[sources], self._rows[targets])


class FleetWithTargets:
    """``anycast`` are the targets that were taken to be in many places, and have no position."""

    def __init__(
        self, network: Network, references: int, rng: np.random.Generator, model: str, target: Bools
    ) -> None:
        if model not in get_args(ModelName):
            raise InputError(f"--targets needs the model auto, refined or rnc, not {model}")
        self.anycast: set[int] = set()
        self._network, self._rng, self._model = network, rng, cast(ModelName, model)
        self._nodes = np.flatnonzero(~target)
        self._fleet = OfflineFleet(_Among(network, self._nodes), references, rng, model=self._model)
        self._probers: dict[int, list[int]] = {row: [] for row in np.flatnonzero(target).tolist()}
        self.positions: dict[int, Position] = {}

    def update(self) -> None:
        self._fleet.update()
        nodes = {int(self._nodes[at]): found for at, found in self._fleet.positions.items()}
        self.positions, self.anycast = dict(nodes), set()
        for row, probers in self._probers.items():
            own = self._place(row, nodes)
            while (step := placing.next_round(len(probers))).size and len(probers) < len(nodes):
                free = self._rng.permutation([n for n in nodes if n not in probers]).tolist()
                chosen = list(range(min(step.size, len(free))))
                if own:
                    known, offered = ([nodes[n] for n in some] for some in (probers, free))
                    chosen = placing.choose(step, own, known, offered, self._model)
                probers += [free[at] for at in chosen]
                own = self._place(row, nodes)
            if own and placing.is_in_many_places(*self._results(row, nodes)):
                self.anycast.add(row)
            elif own:
                self.positions[row] = own

    def estimate(self, hosts: Ints) -> Estimate:
        return Estimate(*predictions_among(self.positions, hosts.tolist(), self._model))

    def _place(self, row: int, nodes: dict[int, Position]) -> Position | None:
        probers, rtt_ms = self._results(row, nodes)
        return placing.place_target(probers, rtt_ms, self._rng) if probers else None

    def _results(self, row: int, nodes: dict[int, Position]) -> tuple[list[Position], Floats]:
        probers = np.array(self._probers[row], int)
        rtt_ms = self._network.measure(probers, row)
        answered = (rtt_ms >= MIN_RTT_MS) & (rtt_ms <= MAX_RTT_MS)
        return [nodes[prober] for prober in probers[answered].tolist()], rtt_ms[answered]

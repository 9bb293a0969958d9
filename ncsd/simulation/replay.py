"""Run a fleet over a latency file for some minutes of virtual time, and score all its answers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ncsd.agent.references import MAX_REFERENCES
from ncsd.errors import InputError
from ncsd.limits import DEFAULT_SWEEP, MAX_SWEEP, ModelName
from ncsd.service.settings import check_range
from ncsd.simulation.baselines.live import ROAMERS
from ncsd.simulation.evaluator import SCORED_HOSTS, Corruption, both_ways
from ncsd.simulation.scoring import Score, held_out, score
from ncsd.simulation.virtual import STEPS_PER_S, VirtualFleet
from ncsd.simulation.worlds import World
from ncsd.solvers.arrays import Floats, Ints

# Each probe is late by an exponential draw with this share of its RTT as the mean, or else lost.
JITTER = 0.01
LOSS = 0.01
MAX_HOSTS = 3000
MAX_MINUTES = 1440
# Answers are scored after these minutes, and at the end.
MOMENTS = 0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 120, 240, 480, 960


class Moment(NamedTuple):
    """``scores`` are over all pairs, for the fleet's model and then each baseline.

    ``model`` is of predictions alone, on the pairs that the model never saw. ``measured`` is the
    share of answers that are measurements, and ``measured_coverage`` that of those in their
    interval.
    """

    minutes: float
    probes: float
    scores: dict[str, Score]
    model: Score
    measured: float
    measured_coverage: float


@dataclass(frozen=True)
class Replay:
    moments: list[Moment]
    fleet: VirtualFleet
    true_ms: Floats

    def arrays(self) -> dict[str, np.typing.NDArray[np.generic]]:
        """The last state, for all pairs. What has no answer is filled as it was scored."""
        hosts = range(len(self.true_ms))
        answers, predicted = self.fleet.answers(hosts), self.fleet.answers(hosts, predicted=True)
        return {
            "answered": _filled(answers.rtt_ms, self.true_ms),
            "answered_low": answers.low_ms,
            "answered_high": answers.high_ms,
            "measured": answers.measured,
            "probes": np.array(self.fleet.sent),
            "predicted": _filled(predicted.rtt_ms, self.true_ms),
            "low": predicted.low_ms,
            "high": predicted.high_ms,
            "probed": self.fleet.probed,
        }


def replay(
    rtt_ms: Floats,
    minutes: float,
    model: ModelName = "auto",
    *,
    references: int = 32,
    sweep: float = DEFAULT_SWEEP,
    seed: int = 0,
    faults: Corruption | None = None,
    on_second: Callable[[], None] | None = None,
) -> Replay:
    """All hosts start at once. The slices of a series [time, from, to] are spread over the run."""
    series = np.asarray(rtt_ms[None] if rtt_ms.ndim == 2 else rtt_ms, float)
    check(series.shape[1], minutes, references, sweep)
    rng, count, seconds = np.random.default_rng(seed), series.shape[1], seconds_of(minutes)
    hosts = np.sort(rng.permutation(count)[:SCORED_HOSTS])
    world = World(series[0], jitter=JITTER, loss=LOSS)
    fleet = VirtualFleet(
        world, seed=seed, model=model, hurry=STEPS_PER_S, references=references, sweep=sweep
    )
    fleet.start(*rng.permutation(count).tolist())
    rivals = {name: kind(count, rng.spawn(1)[0]) for name, kind in ROAMERS.items()}
    moments, scored_at, current, true_ms = [], {seconds, *map(seconds_of, MOMENTS)}, -1, series[0]
    for second in range(1, seconds + 1):
        if (index := (second * len(series) - 1) // seconds) != current:
            current, true_ms = index, both_ways(series[index])
            bent = (faults or Corruption()).bend(true_ms, seed=seed, moment=index)
            fleet.world = replace(world, rtt_ms=np.where(bent > 0, bent, np.nan))
        before = np.array(fleet.sent)
        fleet.run(1)
        for rival in rivals.values():
            rival.probe(fleet.world, np.array(fleet.sent) - before)
        if second in scored_at:
            answers = {name: rival.answers(hosts) for name, rival in rivals.items()}
            moments.append(_moment(fleet, model, hosts, true_ms[np.ix_(hosts, hosts)], answers))
        if on_second:
            on_second()
    return Replay(moments, fleet, true_ms)


def seconds_of(minutes: float) -> int:
    return round(60 * minutes)


def check(hosts: int, minutes: float, references: int, sweep: float) -> None:
    check_range("--minutes", minutes, 0.1, MAX_MINUTES)
    check_range("with --minutes, --references", references, 1, MAX_REFERENCES)
    check_range("--sweep", sweep, 0, MAX_SWEEP)
    if hosts > MAX_HOSTS:
        raise InputError(f"--minutes takes at most {MAX_HOSTS:,} hosts, and the file has {hosts:,}")


def _moment(
    fleet: VirtualFleet, model: str, hosts: Ints, true_ms: Floats, rivals: dict[str, Floats]
) -> Moment:
    answers, predicted = (fleet.answers(hosts.tolist(), predicted=each) for each in (False, True))
    scores = {model: _score(true_ms, answers.rtt_ms, answers.low_ms, answers.high_ms)}
    scores |= {name: _score(true_ms, rtt_ms) for name, rtt_ms in rivals.items()}
    seen = fleet.probed[np.ix_(hosts, hosts)]
    alone = score(
        true_ms, predicted.rtt_ms, seen, low_ms=predicted.low_ms, high_ms=predicted.high_ms
    )
    known = held_out(true_ms, np.zeros(true_ms.shape, bool))
    measured = known & answers.measured & np.isfinite(answers.rtt_ms)
    inside = measured & (answers.low_ms <= true_ms) & (true_ms <= answers.high_ms)
    shares = measured.sum() / max(known.sum(), 1), inside.sum() / (measured.sum() or np.nan)
    return Moment(
        fleet.now_s() / 60, float(np.mean(fleet.sent)), scores, alone, *map(float, shares)
    )


def _score(
    true_ms: Floats, rtt_ms: Floats, low_ms: Floats | None = None, high_ms: Floats | None = None
) -> Score:
    nothing = np.zeros(true_ms.shape, bool)
    filled, silent = _filled(rtt_ms, true_ms), ~np.isfinite(rtt_ms)
    if low_ms is not None and high_ms is not None:
        low_ms, high_ms = np.where(silent, filled, low_ms), np.where(silent, filled, high_ms)
    found = score(true_ms, filled, nothing, low_ms=low_ms, high_ms=high_ms)
    return replace(found, unanswered=int((held_out(true_ms, nothing) & silent).sum()))


def _filled(rtt_ms: Floats, true_ms: Floats) -> Floats:
    """A pair with an RTT and no answer gets the median answer, so that silence cannot pay."""
    answered = np.isfinite(rtt_ms)
    given = rtt_ms[answered & (rtt_ms > 0)]
    guess = np.median(given) if len(given) else np.nan
    return np.where(answered, rtt_ms, np.where(true_ms > 0, guess, np.nan))

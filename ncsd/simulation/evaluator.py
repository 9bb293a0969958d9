"""Run a model over a latency matrix, with no sockets, and score it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial

import numpy as np

from ncsd.errors import InputError
from ncsd.simulation.baselines import BASELINES
from ncsd.simulation.network import Estimate, Fleet, Model, Network
from ncsd.simulation.offline import OfflineFleet
from ncsd.simulation.scoring import Score, held_out, relative_errors, score
from ncsd.simulation.targets import FleetWithTargets, draw_targets
from ncsd.solvers.arrays import Bools, Floats

# Every model that can be evaluated, in the order in which a comparison lists them.
MODELS: dict[str, Model] = {
    "auto": partial(OfflineFleet, model="auto"),
    "refined": partial(OfflineFleet, model="refined"),
    "rnc": partial(OfflineFleet, model="rnc"),
    **BASELINES,
}
MAX_REFERENCES = 256
# In a larger fleet, the pairs among a random sample of this many hosts are scored.
SCORED_HOSTS = 600
KEPT_ERRORS = 20_000


@dataclass(frozen=True)
class Corruption:
    """The RNC paper's experiments. They bend what is measured, never what is scored against.

    A share ``corrupt`` of the entries reads ``corrupt_factor`` times too high, and a share
    ``fail`` never answers.
    """

    corrupt: float = 0.0
    corrupt_factor: float = 10.0
    fail: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.corrupt <= 1 and 0 <= self.fail < 1):
            raise InputError("the corrupted share must be from 0 to 1, and the failed one below 1")
        if not 1e-3 <= self.corrupt_factor <= 1e3:
            raise InputError("the corruption factor must be from 0.001 to 1000")

    def bend(self, rtt_ms: Floats, *, seed: int, moment: int) -> Floats:
        """Each moment has its own corrupted entries; the failed ones stay the same."""
        if not (self.corrupt or self.fail):
            return rtt_ms
        bent = rtt_ms.astype(float)
        bent[_share(bent, self.corrupt, [seed, 1, moment])] *= self.corrupt_factor
        bent[_share(bent, self.fail, [seed, 2])] = np.nan
        return bent


def _share(matrix: Floats, share: float, seed: list[int]) -> Bools:
    return np.random.default_rng(seed).random(matrix.shape, np.float32) < share


@dataclass(frozen=True)
class Run:
    """One model with one seed: a score for each time slice, and the state after the last.

    ``errors`` is an even sample of the relative errors of all slices.
    """

    scores: list[Score]
    errors: Floats
    network: Network
    fleet: Fleet
    true_ms: Floats
    target: Bools

    @property
    def score(self) -> Score:
        return mean_score(self.scores)

    @property
    def probed(self) -> Bools:
        return self.network.probed

    def estimate(self) -> Estimate:
        """The last predictions for all pairs, as they were scored, in the matrix's order."""
        hosts = np.arange(self.network.hosts)
        return _guessed(self.fleet.estimate(hosts), self.true_ms, self.network)


def evaluate(
    rtt_ms: Floats,
    model: str = "auto",
    *,
    references: int = 32,
    seed: int = 0,
    faults: Corruption | None = None,
    on_slice: Callable[[], None] | None = None,
    targets: float = 0.0,
) -> Run:
    """Score a model on a matrix [from, to], or replay a series [time, from, to] through it.

    With a share of the hosts as ``targets``, only the pairs from a node to a target are scored.
    """
    series = np.asarray(rtt_ms[None] if rtt_ms.ndim == 2 else rtt_ms, float)
    _check(series, model, references, seed)
    rng = np.random.default_rng(seed)
    network = Network(series[0])
    hosts = np.sort(rng.permutation(network.hosts)[:SCORED_HOSTS])
    block = np.ix_(hosts, hosts)
    target = draw_targets(network.hosts, targets, seed)
    build = partial(FleetWithTargets, model=model, target=target) if targets else MODELS[model]
    fleet = build(network, references, rng.spawn(1)[0])
    scores, errors = [], []
    for moment, given_ms in enumerate(series):
        true_ms = both_ways(given_ms)
        network.advance((faults or Corruption()).bend(true_ms, seed=seed, moment=moment))
        fleet.update()
        known_ms, probed, estimate = true_ms[block], network.probed[block], fleet.estimate(hosts)
        if targets:
            known_ms = np.where(np.outer(~target[hosts], target[hosts]), known_ms, np.nan)
        unanswered = int((held_out(known_ms, probed) & np.isnan(estimate.rtt_ms)).sum())
        predicted, low, high = _guessed(estimate, known_ms, network)
        figures = score(known_ms, predicted, probed, low_ms=low, high_ms=high, seed=seed)
        scores.append(replace(figures, unanswered=unanswered))
        found = relative_errors(known_ms, predicted, probed)
        errors.append(rng.permutation(found)[: 1 + KEPT_ERRORS // len(series)])
        if on_slice:
            on_slice()
    return Run(scores, np.concatenate(errors), network, fleet, true_ms, target)


def both_ways(rtt_ms: Floats) -> Floats:
    """A table that lists each pair only once, such as a triangle, means it for both directions."""
    known = rtt_ms > 0
    np.fill_diagonal(known, False)
    return rtt_ms if (known & known.T).any() else np.where(known, rtt_ms, rtt_ms.T)


def _guessed(estimate: Estimate, true_ms: Floats, network: Network) -> Estimate:
    """Answer what the model would not with the median of all probes, so that silence cannot pay."""
    silent = np.isnan(estimate.rtt_ms) & (true_ms > 0)
    if not silent.any() or not len(measured := network.measured()):
        return estimate
    for part, guess in zip(estimate, np.quantile(measured, [0.5, 0.05, 0.95]), strict=True):
        if part is not None:
            part[silent] = guess
    return estimate


def mean_score(scores: Iterable[Score]) -> Score:
    """The mean of each figure, over the scores that have it."""
    table = np.ma.masked_invalid([astuple(one) for one in scores])
    pairs, unanswered, *figures = table.mean(axis=0).filled(np.nan).tolist()
    return Score(round(pairs), round(unanswered), *figures)


def model_names(wanted: str) -> Sequence[str]:
    """The models in a comma-separated list, where ``all`` stands for every one."""
    names = [name.strip().lower() for name in wanted.split(",")]
    for name in names:
        if name != "all" and name not in MODELS:
            raise InputError(f"there is no model {name!r}; choose from {', '.join(MODELS)} or all")
    return list(MODELS if "all" in names else dict.fromkeys(names))


def _check(series: Floats, model: str, references: int, seed: int) -> None:
    if series.ndim != 3 or series.shape[1] != series.shape[2] or not series.size:
        raise InputError("the RTTs must be a square matrix, or a series of them")
    if model not in MODELS:
        raise InputError(f"there is no model {model!r}; choose from {', '.join(MODELS)}")
    if not 1 <= references <= MAX_REFERENCES:
        raise InputError(f"the number of references must be from 1 to {MAX_REFERENCES}")
    if seed < 0:
        raise InputError("the seed must not be negative")

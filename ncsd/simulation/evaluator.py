"""Run a model over a latency matrix, with no sockets, and score it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np

from ncsd.errors import InputError
from ncsd.simulation.baselines import BASELINES
from ncsd.simulation.network import Estimate, Fleet, Model, Network
from ncsd.simulation.offline import OfflineFleet
from ncsd.simulation.scoring import Score, relative_errors, score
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
class Faults:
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
    probed: Bools
    fleet: Fleet

    @property
    def score(self) -> Score:
        return mean_score(self.scores)

    def estimate(self) -> Estimate:
        """The last predictions for all pairs, in the matrix's order."""
        return self.fleet.estimate(np.arange(len(self.probed)))


def evaluate(
    rtt_ms: Floats,
    model: str = "auto",
    *,
    references: int = 32,
    seed: int = 0,
    faults: Faults | None = None,
    on_slice: Callable[[], None] | None = None,
) -> Run:
    """Score a model on a matrix [from, to], or replay a series [time, from, to] through it."""
    series = rtt_ms[None] if rtt_ms.ndim == 2 else rtt_ms
    _check(series, model, references, seed)
    rng = np.random.default_rng(seed)
    network = Network(series[0])
    hosts = np.sort(rng.permutation(network.hosts)[:SCORED_HOSTS])
    block = np.ix_(hosts, hosts)
    fleet = MODELS[model](network, references, rng.spawn(1)[0])
    scores, errors = [], []
    for moment, true_ms in enumerate(series):
        network.advance((faults or Faults()).bend(true_ms, seed=seed, moment=moment))
        fleet.update()
        predicted, low, high = fleet.estimate(hosts)
        arrays = true_ms[block].astype(float), predicted, network.probed[block]
        scores.append(score(*arrays, low_ms=low, high_ms=high, seed=seed))
        errors.append(rng.permutation(relative_errors(*arrays))[: 1 + KEPT_ERRORS // len(series)])
        if on_slice:
            on_slice()
    return Run(scores, np.concatenate(errors), network.probed, fleet)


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

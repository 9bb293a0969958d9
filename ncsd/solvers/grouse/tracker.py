"""GROUSE over a stream of vectors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats, Ints
from ncsd.solvers.grouse.change import ChangeDetector
from ncsd.solvers.grouse.geometry import first_basis, orthonormal, turn
from ncsd.solvers.grouse.tuning import Tuning

Step: TypeAlias = Literal["auto", "constant", "diminishing"]

MAX_RANK = 200
MAX_BASIS_ENTRIES = 20_000_000
STATE_VERSION = 1

_DEFAULT_RATES = {"auto": 1.0, "constant": 0.5, "diminishing": 1000.0}
_POLISH_EVERY = 500  # updates between removals of the rounding error in U'U
_LOUDEST, _FAINTEST = 10.0, 1e-3  # the sizes of vector that one unit serves
_STRAYS = 10  # vectors in a row outside them, at which the unit is chosen anew
_POWER_MEMORY = 100


@dataclass(frozen=True)
class Update:
    """What a tracker made of one vector, with the subspace as it was before that vector.

    ``filled`` keeps the seen entries. ``residual`` is their misfit relative to themselves; it is
    None when the vector was all zeros or had no more entries than the rank, and so taught nothing.
    ``changed`` is true once for each abrupt change of the subspace.
    """

    filled: Floats
    residual: float | None
    changed: bool


@dataclass
class _Tally:
    vectors: int = 0
    updates: int = 0
    changes: int = 0
    unit: float = 0.0  # vectors are divided by it, so that their squares are of moderate size
    strays: int = 0
    power: float = 0.0  # the mean square entry, in that unit


class Tracker:
    """Follows the ``rank``-dimensional subspace near which vectors of ``dimension`` entries lie.

    The step ``auto`` needs no tuning. ``constant`` and ``diminishing`` are the paper's: they turn
    by ``rate`` |r| |p|, or by that over the number of updates, where r is the residual and p the
    fit, both in units of a typical vector's length so that ``rate`` has no unit.

    Balzano, Nowak and Recht, "Online identification and tracking of subspaces from highly
    incomplete information", equation 12.
    """

    def __init__(
        self,
        dimension: int,
        rank: int,
        *,
        step: Step = "auto",
        rate: float | None = None,
        seed: int = 0,
    ) -> None:
        check_shape(dimension, rank)
        if step not in get_args(Step):
            raise InputError(f"the step must be auto, constant or diminishing, not {step!r}")
        if rate is not None and step == "auto":
            raise InputError("a rate needs the step constant or diminishing; auto tunes itself")
        if rate is not None and not 0 < rate <= 1e9:
            raise InputError(f"the rate must be above 0 and at most 1e9, not {rate}")
        self.dimension, self.rank, self.step = dimension, rank, step
        self.rate = None if step == "auto" else rate or _DEFAULT_RATES[step]
        self._basis = first_basis(dimension, rank, seed)
        self._tally = _Tally()
        self._tuning = Tuning.fresh(dimension, rank)
        self._detector = ChangeDetector()

    @property
    def basis(self) -> Floats:
        """A copy of U: ``dimension`` x ``rank``, with orthonormal columns."""
        return self._basis.copy()

    @property
    def vectors(self) -> int:
        return self._tally.vectors

    @property
    def changes(self) -> int:
        return self._tally.changes

    def update(self, vector: ArrayLike) -> Update:
        """Fill a vector's NaN entries and learn from the rest. A refused vector changes nothing."""
        vector = self._checked(vector)
        seen = np.flatnonzero(vector == vector)
        values = vector[seen]
        peak = float(np.abs(values).max(initial=0.0))
        if peak == math.inf:
            raise InputError("a vector holds an infinite number; mark a missing entry with NaN")
        self._tally.vectors += 1
        if peak == 0 and len(seen):
            return Update(np.zeros(self.dimension), None, False)

        shrunk = values / (peak or 1.0)
        size = peak * math.sqrt(shrunk @ shrunk / max(len(seen), 1)) or peak
        informative = len(seen) > self.rank
        unit = self._unit_for(size) if informative else max(self._tally.unit, size / _LOUDEST)
        if not unit:
            return Update(vector.copy(), None, False)
        scaled = values / unit
        estimate, misfit = self._learn(seen, scaled) if informative else self._guess(seen, scaled)
        with np.errstate(over="ignore"):
            filled = estimate * unit
        if unit > 1e290:
            filled = np.nan_to_num(filled)
        filled[seen] = values
        if misfit is None:
            return Update(filled, None, False)
        residual = misfit / max(math.sqrt(scaled @ scaled), 1e-150)
        return Update(filled, residual, self._watch(residual, size))

    def state(self) -> dict[str, NDArray[Any]]:
        """A copy of all that ``restore`` needs, fit for ``numpy.savez``."""
        state: dict[str, Any] = {"version": STATE_VERSION, "basis": self._basis}
        state |= {"step": self.step, "rate": self.rate or 0.0}
        for name, part in self._parts().items():
            state |= {f"{name}.{field}": value for field, value in vars(part).items()}
        return {key: np.array(value) for key, value in state.items()}

    @classmethod
    def restore(cls, state: Mapping[str, NDArray[Any]]) -> Self:
        """The tracker that gave this ``state``. It goes on exactly as that one would have."""
        try:
            if (version := int(state["version"])) != STATE_VERSION:
                raise ValueError(
                    f"its version is {version}, and this release reads {STATE_VERSION}"
                )
            step: Any = str(state["step"])
            tracker = cls(*state["basis"].shape, step=step, rate=float(state["rate"]) or None)
            tracker._basis = _restored("basis", state, tracker._basis)
            if not np.allclose(tracker._basis.T @ tracker._basis, np.eye(tracker.rank), atol=1e-6):
                raise ValueError("its basis is not orthonormal")
            for name, part in tracker._parts().items():
                for field, blank in vars(part).items():
                    setattr(part, field, _restored(f"{name}.{field}", state, blank))
        except KeyError as error:
            raise InputError(f"the tracker's state cannot be used: it lacks {error}") from error
        except (TypeError, ValueError) as error:
            raise InputError(f"the tracker's state cannot be used: {error}") from error
        return tracker

    def _parts(self) -> dict[str, object]:
        return {"tally": self._tally, "tuning": self._tuning, "detector": self._detector}

    def _checked(self, vector: ArrayLike) -> Floats:
        try:
            values = np.asarray(vector, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError("a vector must be a row of numbers") from error
        if values.shape != (self.dimension,):
            found = len(values) if values.ndim == 1 else f"the shape {values.shape}"
            raise InputError(f"a vector must have {self.dimension} entries, not {found}")
        return values

    def _unit_for(self, size: float) -> float:
        """The stream's unit. A stray huge vector gets its own, so as not to swamp the averages."""
        tally = self._tally
        usual = _FAINTEST * tally.unit < size < _LOUDEST * tally.unit
        tally.strays = 0 if usual else tally.strays + 1
        if not tally.unit or tally.strays >= _STRAYS:
            known, self._tuning = self._tuning, Tuning.fresh(self.dimension, self.rank)
            if tally.unit:  # only the scale has changed, and the subspace is as good as it was
                self._tuning.noise, self._tuning.gain = known.relative_noise, known.gain
            tally.unit, tally.strays, tally.power = size, 0, 1.0
        return max(tally.unit, size / _LOUDEST)

    def _guess(self, seen: Ints, values: Floats) -> tuple[Floats, None]:
        return self._basis @ self._tuning.fit(self._basis[seen], values).weights, None

    def _learn(self, seen: Ints, values: Floats) -> tuple[Floats, float]:
        """The estimate of the whole vector and the norm of its residual, and then the turn."""
        self._tally.updates += 1
        rows = self._basis[seen]
        if self.rate is None:
            fit = self._tuning.fit(rows, values)
            estimate, residual = self._basis @ fit.weights, fit.residual
            self._tuning.learn(self._basis, seen, rows, fit)
        else:
            weights = np.asarray(np.linalg.lstsq(rows, values, rcond=1e-10)[0], np.float64)
            estimate, residual = self._basis @ weights, np.zeros(self.dimension)
            residual[seen] = values - estimate[seen]
            angle = self._paced(self.rate, values) * math.sqrt(residual @ residual)
            angle *= math.sqrt(weights @ weights)
            turn(self._basis, weights, residual, min(angle, math.pi / 2))
        if self._tally.updates % _POLISH_EVERY == 0:
            self._basis = orthonormal(self._basis)
        return estimate, math.sqrt(residual @ residual)

    def _paced(self, rate: float, values: Floats) -> float:
        """The paper's 2 eta."""
        tally = self._tally
        power = float(values @ values) / len(values)
        tally.power += (power - tally.power) / min(tally.updates, _POWER_MEMORY)
        if self.step == "diminishing":
            rate = min(rate / tally.updates, 1.0)  # more overshoots
        return rate / (tally.power * self.dimension)

    def _watch(self, residual: float, size: float) -> bool:
        if not self._detector.add(residual, size):
            return False
        self._tally.changes += 1
        self._tally.unit = 0.0  # so that the next vector starts the tuning afresh
        self._detector = ChangeDetector()
        return True


def check_shape(dimension: int, rank: int) -> None:
    if dimension < 2:
        raise InputError(f"vectors need at least 2 entries, not {dimension}")
    most = min(dimension - 1, MAX_RANK)
    if not 1 <= rank <= most:
        raise InputError(f"vectors of {dimension:,} entries take a rank of 1 to {most}, not {rank}")
    if dimension * rank > MAX_BASIS_ENTRIES:
        raise InputError(f"the dimension times the rank may be at most {MAX_BASIS_ENTRIES:,}")


def _restored(key: str, state: Mapping[str, NDArray[Any]], blank: Any) -> Any:
    """A stored value, if it is finite and shaped like a new tracker's."""
    value = np.array(state[key], dtype=np.float64, order="C")
    if value.shape != np.shape(blank) or not np.isfinite(value).all():
        raise ValueError(f"its {key} is damaged")
    return value if value.ndim else type(blank)(value)

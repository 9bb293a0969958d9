"""Learns each pair's usual traffic from a whole series of loads.

With m the pairs' log means and s the log variances of their changes, the model is

    m = origin's mass + destination's mass + path effects + u
    s = POWER * m + a constant + scatter
    R exp(m) = the mean loads

where a pair's own deviation u resembles its reverse's. Everything unknown is Gaussian, except that
the scatter has a heavy upper tail: a pair that bursts varies far more than its mean would suggest.
Damped Gauss-Newton steps find the most probable m and s. The spreads of u, of the masses and of
the scatter are fitted along the way by maximising the evidence (MacKay's update). So a network
that follows gravity closely is held to it, and fluctuations count only as far as they fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ncsd.solvers.arrays import Floats, Ints
from ncsd.solvers.traffic.fluctuations import Fluctuations
from ncsd.solvers.traffic.loads import Readings
from ncsd.solvers.traffic.network import RoutedNetwork

_POWER = 1.5  # midway between independent flows (1) and flows that move as one (2)
_FIRST_SCATTER = 1.0  # standard deviation of s about the power law, before any evidence
_SCATTER_TAIL = 4.0  # degrees of freedom of Student's t, above the law
_SCATTER_SHOWN = 0.8  # of what is known of s: the rest has gone into fitting m
_LIKENESS = 0.5  # correlation of a pair with its reverse, and of a node's two masses
_FIRST_SPREADS = (0.5, 0.7)  # standard deviations of u and of the masses, before any evidence
_FIRST_SPREADS_WORTH = 4.0  # in observations
_PATH_SPREAD = 0.3  # of the effects of a path's log length, and of a node's sending to itself
_FREE_SPREAD = 10.0  # of the two constants
_MEAN_LOAD_ERROR = 0.01
_DAMPING = 0.3
_MAX_STEPS = 40
_SETTLED = 2e-3


@dataclass(frozen=True)
class Prior:
    means: Floats
    variances: Floats
    """Of each pair's changes, up to a factor."""
    doubt: Callable[[Floats], float]
    """The standard deviation of a weighted sum of the means, given the weights."""


def learn_prior(network: RoutedNetwork, readings: Readings) -> Prior:
    """Every link of the network must have some load."""
    loads = readings.values.mean(axis=0)
    errors = np.sqrt(np.sum(readings.errors**2, axis=0)) / readings.values.sum(axis=0)
    model = _Model(network, loads, np.hypot(errors, _MEAN_LOAD_ERROR))
    fluctuations = Fluctuations(network, readings)
    pairs = len(network.pairs)
    log_variances = _POWER * model.log_means
    if fluctuations.samples:
        log_variances = fluctuations.scaled(log_variances)
        model.effects[-1] = np.mean(log_variances / _POWER - model.log_means)
    slope, curvature = np.zeros(pairs), np.zeros(pairs)
    scatter = _Scatter(pairs)
    for step in range(_MAX_STEPS):
        if fluctuations.samples:
            slope, curvature = fluctuations.evidence(log_variances)
        # With s eliminated, its evidence is one more noisy reading of each m.
        tie = scatter.precisions()
        share = tie / (tie + curvature)
        stray = log_variances - model.power_law()
        before = np.exp(model.log_means)
        model.improve(
            _POWER * share * (slope + curvature * stray),
            _POWER**2 * share * curvature,
            fit_spreads=step > 0 and step % 3 == 0,
        )
        pull = slope + tie * (model.power_law() - log_variances)
        log_variances = log_variances + np.clip(pull / (tie + curvature), -1.5, 1.5)
        if step > 3 and fluctuations.samples:
            scatter.fit(log_variances - model.power_law(), curvature)
        if step > 8 and np.abs(np.exp(model.log_means) - before).sum() < _SETTLED * before.sum():
            break
    return Prior(np.exp(model.log_means), np.exp(log_variances), model.doubt)


class _Scatter:
    """How closely each pair's log variance is tied to the power law."""

    def __init__(self, pairs: int) -> None:
        self._variance = _FIRST_SCATTER**2
        self._weights: Floats = np.ones(pairs)

    def precisions(self) -> Floats:
        return self._weights / self._variance

    def fit(self, strays: Floats, curvature: Floats) -> None:
        unknown = 1 / (self.precisions() + curvature)
        squares = float(self._weights @ strays**2) + _FIRST_SPREADS_WORTH * _FIRST_SCATTER**2
        self._variance = squares / (
            _SCATTER_SHOWN * float(curvature @ unknown) + _FIRST_SPREADS_WORTH
        )
        excess = np.where(strays > 0, (strays**2 + unknown) / self._variance, 0.0)
        self._weights = (_SCATTER_TAIL + 1) / (_SCATTER_TAIL + excess)


@dataclass(frozen=True)
class _Twins:
    """A symmetric matrix that couples each index only with its twin, if it has one."""

    own: Floats
    cross: Floats
    twins: Ints

    def inverse(self) -> "_Twins":
        determinants = self.own * self.own[self.twins] - self.cross**2
        return _Twins(self.own[self.twins] / determinants, -self.cross / determinants, self.twins)

    def matrix(self) -> Any:
        rows = np.arange(len(self.own))
        crossed = sparse.csr_array((self.cross, (rows, self.twins)), shape=(len(rows),) * 2)
        return sparse.diags_array(self.own) + crossed


def _precision(spread: float, twins: Ints) -> _Twins:
    alike = _LIKENESS * (twins != np.arange(len(twins)))
    return _Twins(np.full(len(twins), spread**2), alike * spread**2, twins).inverse()


class _Model:
    """The log means as ``design @ effects + u``.

    The effects are the origins' masses, the destinations', two path effects, the overall level,
    and last the power law's constant, which is no part of the means.
    """

    def __init__(self, network: RoutedNetwork, loads: Floats, errors: Floats) -> None:
        self._network, self._loads, self._errors = network, loads, errors
        nodes, pairs = network.nodes, len(network.pairs)
        origins, destinations = network.origins, network.destinations
        places = np.full(nodes * nodes, -1)
        places[network.pairs] = np.arange(pairs)
        reverses = places[destinations * nodes + origins]
        self._reverses = np.where(reverses < 0, np.arange(pairs), reverses)
        lengths = np.log(np.maximum(network.along_paths(np.ones(len(loads))), 1.0))
        plain = [lengths - lengths.mean(), origins == destinations, np.ones(pairs), np.zeros(pairs)]
        eye = sparse.eye_array(nodes, format="csr")
        self._design: Any = sparse.hstack(
            [eye[origins], eye[destinations], sparse.csr_array(np.column_stack(plain))], "csr"
        )
        self._spreads = np.array(_FIRST_SPREADS)
        self.effects = np.zeros(2 * nodes + 4)
        self.effects[-2] = np.log(network.typical(loads))
        self.log_means: Floats = self._design @ self.effects

    def power_law(self) -> Floats:
        """The log variances that the means imply."""
        return _POWER * (self.log_means + float(self.effects[-1]))

    def improve(self, slope: Floats, curvature: Floats, *, fit_spreads: bool) -> None:
        """One step, given the fluctuations' slope and curvature in each log mean.

        The step in m is eliminated, which leaves a dense system in only the effects and one
        multiplier for each link.
        """
        design, count, means = self._design, len(self.effects), np.exp(self.log_means)
        masses = count - 4
        own = _precision(self._spreads[0], self._reverses)
        tight = own.matrix()
        mass_precision = _precision(self._spreads[1], np.roll(np.arange(masses), masses // 2))
        fixed = np.repeat([_PATH_SPREAD**-2, _FREE_SPREAD**-2], 2)
        held: Any = sparse.block_diag([mass_precision.matrix(), sparse.diags_array(fixed)], "csr")
        constant = np.eye(1, count, count - 1)[0]
        carried = self._network.carry(means)
        jacobian = sparse.diags_array(1 / carried) @ (self._network.shares * means)

        loose = _Twins(own.own + curvature + _DAMPING, own.cross, own.twins).inverse().matrix()
        tied = sparse.csr_array(curvature[:, None]) @ sparse.csr_array(constant[None])
        coupling: Any = sparse.hstack([tied - tight @ design, jacobian.T], "csr")
        response = loose @ coupling
        system = -(coupling.T @ response).toarray()
        system[:count, :count] += (held + design.T @ tight @ design).toarray()
        system[count - 1, count - 1] += curvature.sum()
        system[count:, count:] -= np.diag(self._errors**2)

        deviations = self.log_means - design @ self.effects
        on_means = slope - tight @ deviations
        on_effects = design.T @ (tight @ deviations) - held @ self.effects + constant * slope.sum()
        forces = np.concatenate([on_effects, np.log(self._loads / carried)])
        forces -= response.T @ on_means
        self._linear = loose, response, system
        if fit_spreads:
            inverse = np.linalg.inv(system)
            solution = inverse @ forces
            padded = sparse.hstack([design, sparse.csr_array(jacobian.T.shape)], "csr") + response
            doubt = (tight * loose).sum() + ((padded.T @ tight @ padded) * inverse).sum()
            self._fit_spread(0, deviations, tight, doubt)
            block = held[:masses, :masses]
            doubt = (block * inverse[:masses, :masses]).sum()
            self._fit_spread(1, self.effects[:masses], block, doubt)
        else:
            solution = np.linalg.solve(system, forces)
        self.log_means = self.log_means + np.clip(loose @ on_means - response @ solution, -1, 1)
        self.effects += np.clip(solution[:count], -1, 1)

    def doubt(self, weights: Floats) -> float:
        """The standard deviation of ``weights @ means``, by the latest step's curvature."""
        loose, response, system = self._linear
        slope = weights * np.exp(self.log_means)
        through = slope @ response
        variance = slope @ (loose @ slope) + through @ np.linalg.solve(system, through)
        return float(np.sqrt(max(variance, 0.0)))

    def _fit_spread(self, which: int, values: Floats, precision: Any, doubt: float) -> None:
        """``doubt`` counts the values that the data leave undetermined."""
        squares = self._spreads[which] ** 2 * (values @ (precision @ values))
        squares += _FIRST_SPREADS_WORTH * _FIRST_SPREADS[which] ** 2
        self._spreads[which] = np.sqrt(squares / (len(values) - doubt + _FIRST_SPREADS_WORTH))

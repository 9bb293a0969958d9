"""Checks the input, runs one method over the intervals, and says how well it went."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ncsd.errors import InputError
from ncsd.solvers.arrays import Bools, Floats
from ncsd.solvers.traffic.entropy import MAX_NEWTON_STEPS, IntervalFit
from ncsd.solvers.traffic.gravity import gravity_series, tomogravity_series
from ncsd.solvers.traffic.learned import learned_series
from ncsd.solvers.traffic.loads import bridge_gaps, estimate_noise
from ncsd.solvers.traffic.network import RoutedNetwork
from ncsd.solvers.traffic.routing import check_size
from ncsd.solvers.traffic.series import SlrrOptions, Validation, slrr_series

Method = Literal["entropy", "slrr", "tomogravity", "gravity"]
MAX_ESTIMATES = 200_000_000  # intervals x pairs
_MAX_SHARE = 1 + 1e-6


@dataclass(frozen=True)
class TrafficEstimate:
    traffic: Floats
    """Intervals x pairs, in the unit of the loads."""
    method: str
    converged: bool
    iterations: int
    """Over all intervals."""
    unconverged: tuple[int, ...]
    """The intervals that stopped at the iteration limit."""
    unobserved: Bools
    """The pairs that are not silent, yet cross no measured link."""
    noise: float
    """The loads' relative error, as given or as estimated."""
    load_error: float
    """NMAE between the measured loads and those that the estimate implies."""
    slrr: SlrrOptions | None = None
    """With the weights that were used."""
    validation_error: float | None = None
    """NMAE on held-out links, where weights were cross-validated."""


def estimate_traffic(
    routing: ArrayLike | sparse.sparray,
    loads: ArrayLike,
    *,
    silent: ArrayLike | None = None,
    method: Method = "entropy",
    noise: float | None = None,
    slrr: SlrrOptions | None = None,
    max_iterations: int = 5_000,
    progress: Callable[[int, int], None] | None = None,
) -> TrafficEstimate:
    """Find traffic x >= 0 with ``routing @ x = loads`` in each interval.

    ``routing`` is links x pairs, dense or sparse, with pair ``origin * S + destination``.
    ``loads`` is intervals x links, NaN where missing. ``silent`` is S x S, true for a pair known
    to send nothing. ``noise`` is the loads' relative standard deviation, estimated if None.

    Many x explain the loads, and the method chooses among them: ``tomogravity`` the nearest
    to ``gravity``, a product of node masses; ``entropy`` one between that and the nearest to a
    prior learned from the whole series; and ``slrr`` one of low rank near the earlier estimates.
    """
    shares, measured, quiet = _checked(routing, loads, silent)
    if method not in get_args(Method):
        raise InputError(f"method must be one of {', '.join(get_args(Method))}, not '{method}'")
    if noise is not None and not 0 <= noise <= 1:
        raise InputError(f"noise is a share of the load, between 0 and 1, not {noise}")
    if max_iterations < 1:
        raise InputError(f"the iteration limit must be at least 1, not {max_iterations}")

    ever_seen = np.isfinite(measured).any(axis=0)
    pairs = np.flatnonzero(~quiet & (shares.sum(axis=0) > 0))
    useful = ever_seen & (shares[:, pairs].sum(axis=1) > 0)
    network = RoutedNetwork(math.isqrt(len(quiet)), pairs, shares[:, pairs]).only(useful)
    traffic = np.zeros((len(measured), len(quiet)))
    stops: list[tuple[bool, int]] = []
    options = validation_error = None
    if unit := float(np.nanmax(measured[:, useful], initial=0.0)):
        scaled = measured[:, useful] / unit
        noise = estimate_noise(network, scaled) if noise is None else noise
        bar = _Progress(progress, len(scaled))
        steps = min(max_iterations, MAX_NEWTON_STEPS)
        if method == "slrr":
            validation = Validation(network, scaled, slrr or SlrrOptions())
            bar.total += validation.solves
            options, validation_error = validation.choose(noise, max_iterations, bar.tick)
            fits = slrr_series(network, scaled, noise, options, max_iterations)
        elif method == "entropy":
            fits = learned_series(network, bridge_gaps(scaled, noise), steps)
        elif method == "tomogravity":
            fits = tomogravity_series(network, bridge_gaps(scaled, noise), steps)
        else:
            products = gravity_series(network, bridge_gaps(scaled, noise).values)
            fits = (IntervalFit(product, True, 0) for product in products)
        for row, fit in zip(traffic, fits, strict=True):
            row[pairs] = fit.traffic * unit
            stops.append((fit.converged, fit.iterations))
            bar.tick()
    missed = np.nansum(np.abs((shares @ traffic.T).T - measured))
    return TrafficEstimate(
        traffic=traffic,
        method=method,
        converged=all(converged for converged, _ in stops),
        iterations=sum(iterations for _, iterations in stops),
        unconverged=tuple(index for index, (converged, _) in enumerate(stops) if not converged),
        unobserved=~quiet & (shares[np.flatnonzero(ever_seen)].sum(axis=0) == 0),
        noise=noise or 0.0,
        load_error=float(missed / np.nansum(measured)) if missed else 0.0,
        slrr=options,
        validation_error=validation_error,
    )


@dataclass
class _Progress:
    report: Callable[[int, int], None] | None
    total: int
    done: int = 0

    def tick(self) -> None:
        self.done += 1
        if self.report:
            self.report(self.done, self.total)


def _checked(
    routing: Any, loads: ArrayLike, silent: ArrayLike | None
) -> tuple[sparse.csr_array, Floats, Bools]:
    if np.ndim(routing) != 2:
        raise InputError("routing must be a table of links x pairs")
    shares: sparse.csr_array = sparse.csr_array(routing, dtype=np.float64)
    links, pairs = shares.shape
    nodes = math.isqrt(pairs)
    if nodes * nodes != pairs or not pairs:
        raise InputError(f"routing has {pairs} columns, but S nodes make S x S pairs")
    check_size(nodes, links)
    if not np.all((shares.data >= 0) & (shares.data <= _MAX_SHARE)):
        raise InputError("routing must hold the share of each pair on each link, from 0 to 1")
    measured = np.atleast_2d(np.asarray(loads, dtype=float))
    if measured.ndim != 2 or measured.shape[1] != links:
        raise InputError(f"loads must be intervals x {links} links, not {measured.shape}")
    if len(measured) * pairs > MAX_ESTIMATES:
        raise InputError(
            f"{len(measured):,} intervals x {pairs:,} pairs is over the limit of "
            f"{MAX_ESTIMATES:,} estimates: split the loads"
        )
    if len(wrong := np.argwhere((measured < 0) | np.isinf(measured))):
        interval, link = wrong[0]
        raise InputError(f"loads[{interval}, {link}] is {measured[interval, link]:g}")
    if np.isnan(measured).all():
        raise InputError("every load is missing")
    quiet = np.zeros((nodes, nodes), dtype=bool) if silent is None else np.asarray(silent) != 0
    if quiet.shape not in ((nodes, nodes), (pairs,)):
        raise InputError(f"silent must be {nodes} x {nodes}, not {quiet.shape}")
    return shares, measured, quiet.ravel()

"""The default method: from tomogravity towards a learned prior, as far as the evidence goes.

Both estimates explain the loads, and so does any mixture. The learned one is better as a rule. But
where the two differ by no more than the prior's own doubt, which of them wins is luck.
"""

from collections.abc import Iterator

import numpy as np

from ncsd.solvers.arrays import Floats, Ints
from ncsd.solvers.traffic.entropy import IntervalFit, fit_entropy
from ncsd.solvers.traffic.gravity import tomogravity_series
from ncsd.solvers.traffic.loads import Readings, overall_level
from ncsd.solvers.traffic.network import RoutedNetwork
from ncsd.solvers.traffic.prior import Prior, learn_prior

_COMPARED = 48  # intervals, evenly spaced
_EVEN_ODDS = 4.0  # the squared difference, in doubts, at which both estimates count alike
_LEAST_TRUST = 0.1  # a short step costs next to nothing even when it is wrong
_LOOSEST = 30.0


def learned_series(network: RoutedNetwork, readings: Readings, steps: int) -> Iterator[IntervalFit]:
    loads = readings.values
    prior = _prior(network, readings)
    looseness = _looseness(prior)
    # How far loads stray from their usual shares tells how far a pair may stray from the prior.
    usual = np.outer(overall_level(loads), loads.mean(axis=0))
    typical = network.typical(usual.mean(axis=0))
    dispersion = max(np.sum((loads - usual) ** 2) / usual.sum(), typical / len(loads))

    def both(rows: Ints) -> Iterator[tuple[IntervalFit, IntervalFit]]:
        some = Readings(loads[rows], readings.errors[rows])
        plain = tomogravity_series(network, some, steps)
        for values, errors, fit in zip(some.values, some.errors, plain, strict=True):
            yield (
                fit,
                fit_entropy(
                    network,
                    values,
                    errors,
                    prior.means,
                    dispersion=dispersion,
                    looseness=looseness,
                    max_iterations=steps,
                ),
            )

    spaced = np.unique(np.linspace(0, len(loads) - 1, _COMPARED).astype(int))
    compared = dict(zip(spaced.tolist(), both(spaced), strict=True))
    trust = _trust(prior, np.mean([b.traffic - a.traffic for a, b in compared.values()], axis=0))
    others = both(np.setdiff1d(np.arange(len(loads)), spaced))
    for interval in range(len(loads)):
        plain, learned = compared[interval] if interval in compared else next(others)
        yield IntervalFit(
            (1 - trust) * plain.traffic + trust * learned.traffic,
            plain.converged and learned.converged,
            plain.iterations + learned.iterations,
        )


def _trust(prior: Prior, difference: Floats) -> float:
    """The learned estimate's weight, given how it differs from tomogravity in the mean."""
    evidence = float(np.abs(difference).sum()) ** 2
    doubt = _EVEN_ODDS * prior.doubt(np.sign(difference)) ** 2
    return max(evidence / (evidence + doubt or 1.0), _LEAST_TRUST)


def _looseness(prior: Prior) -> Floats:
    """A change in the loads is put down to the pairs that are known to vary.

    The root goes halfway, since the variances are rough, and are those of quick changes.
    """
    if not prior.means.any():
        return np.ones(len(prior.means))
    loose = np.sqrt(prior.variances / np.where(prior.means, prior.means, 1.0))
    relative: Floats = loose / np.average(loose, weights=prior.means)
    return relative.clip(1 / _LOOSEST, _LOOSEST)


def _prior(network: RoutedNetwork, readings: Readings) -> Prior:
    """The learned prior, leaving out links that are always idle and the pairs that cross them."""
    idle = ~readings.values.any(axis=0)
    live = np.flatnonzero(network.along_paths(idle.astype(float)) == 0)
    shares = network.shares[:, live]
    links = shares.sum(axis=1) > 0
    means, variances = np.zeros((2, len(network.pairs)))
    if not links.any():
        return Prior(means, variances, lambda _: 0.0)
    busy = np.ix_(readings.values[:, links].any(axis=1), links)
    found = learn_prior(
        RoutedNetwork(network.nodes, network.pairs[live], shares).only(links),
        Readings(readings.values[busy], readings.errors[busy]),
    )
    means[live], variances[live] = found.means, found.variances
    return Prior(means, variances, lambda weights: found.doubt(weights[live]))

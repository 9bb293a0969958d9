"""One interval of the SLRR model, by the Schur complement based semi-proximal ADMM.

    minimise |X|_* + alpha |X - A|^2  subject to  R vec(X) = L,  X >= 0,  X = 0 on silent pairs

from Ming, Zhang, Wu, Xu, Bakshi, Bai and Zhang, "A Convergent Semi-Proximal Alternating Direction
Method of Multipliers for Recovering Internet Traffics from Link Measurements". The ADMM runs on
the dual, whose variables are Q for the loads, V for the signs and the silent pairs (the paper's
U and V), G for the nuclear norm and W for the pull towards A; X is its multiplier.

Each block is minimised exactly, so the proximal terms vanish: R has no silent columns, which
frees Q from U; Q uses the pseudo-inverse of R R'; and W is eliminated from G's step.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dsyevd

from ncsd.solvers.arrays import Floats
from ncsd.solvers.traffic.entropy import IntervalFit
from ncsd.solvers.traffic.network import RoutedNetwork

_STEP = 1.618  # converges for any step under the golden ratio
_CHECK_EVERY = 5
_BALANCE = 0.05  # the ratio of primal to dual residual at which runs were shortest
_REBALANCE_EVERY = 20
_REBALANCE_UNTIL = 2_000  # the proof of convergence needs a penalty that stops changing


@dataclass
class WarmStart:
    """What one interval's solve leaves for the next. None of it has a unit."""

    norm_and_pull: Floats  # G - W
    signs: Floats  # V on the pairs that are not silent
    penalty: float | None = None  # beta

    @classmethod
    def cold(cls, network: RoutedNetwork) -> "WarmStart":
        return cls(np.zeros(network.nodes**2), np.zeros(len(network.pairs)))


class Slrr:
    """The solver for one set of measured links."""

    def __init__(self, network: RoutedNetwork) -> None:
        self._network = network
        gram = network.gram(np.ones(len(network.pairs)))
        self._inverse = np.linalg.pinv(gram, rtol=1e-11, hermitian=True)

    def solve(
        self,
        loads: Floats,
        centre: Floats,
        alpha: float,
        warm: WarmStart,
        *,
        tolerance: float,
        max_iterations: int,
    ) -> IntervalFit:
        """Solve in the unit in which equal traffic on all pairs would have norm 1.

        The loads must be ones that some traffic explains. Updates ``warm`` in place.
        """
        network, pairs = self._network, self._network.pairs
        routing, transposed = network.matrix, network.transposed
        if not loads.any():
            return IntervalFit(np.zeros(len(pairs)), True, 0)
        unit = network.typical(loads) * np.sqrt(len(pairs))
        loads = loads / unit
        x = np.zeros(network.nodes**2)
        x[pairs] = centre / unit
        pull = 2 * alpha * x
        gw, v = warm.norm_and_pull, warm.signs
        beta = warm.penalty or 0.3 / np.sqrt(network.nodes * (1 + 4 * alpha))

        converged, iteration = False, 0
        while not converged and iteration < max_iterations:
            iteration += 1
            target = gw - x / beta
            active, wanted = target[pairs], loads / beta
            rq = transposed @ (self._inverse @ (routing @ (active - v) + wanted))
            v = np.maximum(active - rq, 0.0)
            rq = transposed @ (self._inverse @ (routing @ (active - v) + wanted))
            target[pairs] = rq + v  # on silent pairs V is free, and meets the target exactly
            moved = x + beta * target
            low_rank = _shrink(moved + beta * pull, beta, network.nodes) / (1 + 2 * alpha * beta)
            gw = (moved - low_rank) / beta
            change = low_rank - x
            x += _STEP * change
            if iteration % _CHECK_EVERY == 0 or iteration == max_iterations:
                traffic = np.maximum(low_rank[pairs], 0.0)
                primal = self._primal_residual(low_rank, traffic, v, loads)
                dual = float(np.linalg.norm(change) / beta / (1 + np.linalg.norm(gw)))
                converged = max(primal, dual) < tolerance
                if iteration % _REBALANCE_EVERY == 0 and iteration < _REBALANCE_UNTIL:
                    ratio = (_BALANCE * dual + 1e-16) / (primal + 1e-16)
                    beta *= float(np.clip(ratio, 0.1, 10) ** 0.35)
                    beta = min(max(beta, 1e-6), 1e3)
        warm.norm_and_pull, warm.signs, warm.penalty = gw, v, beta
        return IntervalFit(traffic * unit, converged, iteration)

    def _primal_residual(self, x: Floats, traffic: Floats, v: Floats, loads: Floats) -> float:
        """The KKT residuals in X: the loads, the silent pairs, the signs and their slackness.

        V >= 0 and |G|_2 <= 1, the paper's other two, hold exactly after each step.
        """
        size = 1 + np.linalg.norm(x)
        outside = x.copy()
        outside[self._network.pairs] -= np.maximum(x[self._network.pairs] - v, 0.0)
        missed = np.linalg.norm(self._network.carry(traffic) - loads) / (1 + np.linalg.norm(loads))
        return float(max(missed, np.linalg.norm(outside) / size))


def _shrink(flat: Floats, by: float, nodes: int) -> Floats:
    """Lower each singular value by ``by``, down to 0. Half the cost of an SVD."""
    square = flat.reshape(nodes, nodes)
    squares, axes, _ = dsyevd(square.T @ square)
    first = squares.searchsorted(by * by)
    axes = axes[:, first:]
    shrunk: Floats = ((square @ axes) * (1 - by / np.sqrt(squares[first:]))) @ axes.T
    return shrunk.ravel()

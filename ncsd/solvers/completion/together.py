"""All the agents of a decentralized completion, run in one process."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError
from ncsd.solvers.completion.agent import Agent
from ncsd.solvers.completion.block import (
    MAX_ENTRIES,
    MAX_ITERATIONS,
    TOLERANCE,
    Completion,
    Method,
    check_whole,
    checked_matrix,
)
from ncsd.solvers.completion.graph import MAX_AGENTS, Graph


def complete_with_agents(
    matrix: ArrayLike,
    rank: int,
    agents: int | Graph,
    *,
    method: Method = "sor",
    shrinkage: float = 1.0,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Completion:
    """Fill the NaN entries as agents would that each hold an equal run of the columns.

    ``agents`` is their graph, or their number for a ``Graph.ring``. See ``Agent`` for the method.
    """
    values = checked_matrix(matrix)
    check_whole(values, rank)
    graph = _graph_for(agents, values.shape, rank)
    team = {
        name: Agent(
            name,
            graph,
            columns,
            rank,
            method=method,
            shrinkage=shrinkage,
            tolerance=tolerance,
            max_iterations=max_iterations,
            seed=seed,
        )
        for name, columns in zip(
            graph.agents, np.array_split(values, len(graph.agents), axis=1), strict=True
        )
    }
    while working := [agent for agent in team.values() if not agent.finished]:
        shares = {name: agent.share() for name, agent in team.items()}
        for agent in working:
            agent.step(shares)
        if progress:
            progress(working[0].iterations, max_iterations)

    parts = [agent.result() for agent in team.values()]
    scaled = np.nan_to_num(values / (np.nanmax(np.abs(values)) or 1.0))
    weights = [np.sum(part**2) + 1e-300 for part in np.array_split(scaled, len(parts), axis=1)]
    return Completion(
        filled=np.hstack([part.filled for part in parts]),
        rank=rank,
        residual=float(np.sqrt(np.average([part.residual**2 for part in parts], weights=weights))),
        iterations=max(part.iterations for part in parts),
        converged=all(part.converged for part in parts),
    )


def _graph_for(agents: int | Graph, shape: tuple[int, ...], rank: int) -> Graph:
    count = len(agents.agents) if isinstance(agents, Graph) else agents
    most = min(shape[1], MAX_AGENTS)
    if not 1 <= count <= most:
        raise InputError(f"{shape[1]:,} columns take 1 to {most:,} agents, not {count:,}")
    graph = agents if isinstance(agents, Graph) else Graph.ring([str(i) for i in range(count)])
    if (copies := 2 * len(graph.edges) * shape[0] * rank) > 4 * MAX_ENTRIES:
        raise InputError(
            f"these agents would hold {copies:,} multipliers, and the limit is "
            f"{4 * MAX_ENTRIES:,}; take fewer agents or a lower rank"
        )
    return graph

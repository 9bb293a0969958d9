from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ncsd import InputError
from ncsd.solvers.completion import Agent, Graph, Share, complete, complete_with_agents
from tests.solvers.low_rank_cases import error, hide, planted, scattered, unseen_error
from tests.support import measured

METHODS = {
    "cen-gs": partial(complete, method="gs"),
    "cen-sor": complete,
    "dec-gs": partial(complete_with_agents, agents=5, method="gs"),
    "dec-sor": partial(complete_with_agents, agents=5),
    "one agent": partial(complete_with_agents, agents=1),
}
every_method = pytest.mark.parametrize("solve", METHODS.values(), ids=METHODS)


def team_of(graph, sample, rank, **options):
    parts = np.array_split(sample, len(graph.agents), axis=1)
    return {
        name: Agent(name, graph, part, rank, **options)
        for name, part in zip(graph.agents, parts, strict=True)
    }


def run(team, rounds=5000):
    for _ in range(rounds):
        shares = {name: agent.share() for name, agent in team.items()}
        if not (working := [agent for agent in team.values() if not agent.finished]):
            return
        for agent in working:
            agent.step(shares)


@every_method
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-250, 0), (1e250, 0), (1, 1e4)])
def test_a_planted_matrix_is_recovered_at_any_scale_or_offset(solve, scale, offset):
    truth, sample = (scale * m + offset for m in planted(0, 30, 100, 3))
    done = solve(sample, 3 + bool(offset))
    assert done.converged
    assert error(done.filled, truth) < 1e-10
    seen = ~np.isnan(sample)
    assert np.array_equal(done.filled[seen], sample[seen])


@pytest.mark.slow
def test_the_papers_case_is_solved_and_sooner_by_sor():
    truth, sample = planted(1)
    graph = scattered([str(i) for i in range(50)], 1)
    sor, gs = (complete_with_agents(sample, 4, graph, method=m) for m in ("sor", "gs"))
    assert max(error(sor.filled, truth), error(gs.filled, truth)) < 1e-10
    assert sor.iterations < gs.iterations < 1000


def test_central_sor_is_sooner_than_gs():
    _, sample = planted(1, seen=0.5)
    sor, gs = (complete(sample, 4, method=m, adapt_rank=False) for m in ("sor", "gs"))
    assert sor.iterations < 0.8 * gs.iterations


def test_agents_bear_too_high_a_rank():
    truth, sample = planted(2)
    assert error(complete_with_agents(sample, 6, 20, max_iterations=300).filled, truth) < 1e-3


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_central_sor_finds_the_rank(seed, noise):
    truth, sample = planted(seed)
    sample += noise * np.random.default_rng(9).normal(size=sample.shape)
    done = complete(sample, 10)
    assert done.rank == 4
    assert error(done.filled, truth) < max(2 * noise, 1e-10)


@pytest.mark.parametrize(("rows", "columns", "rank"), [(4, 5, 1), (6, 6, 2), (10, 10, 3)])
def test_a_small_table_is_not_taken_for_noise(rows, columns, rank):
    rng = np.random.default_rng(0)
    truth = rng.integers(1, 9, (rows, rank)) @ rng.integers(1, 9, (rank, columns))
    assert (
        error(complete(np.where(np.eye(rows, columns), np.nan, truth), rank).filled, truth) < 1e-8
    )


def test_without_shrinkage_central_gs_is_equation_3():
    _, sample = planted(3, 12, 30, 2)
    seen, fifth = ~np.isnan(sample), complete(sample, 2, method="gs", shrinkage=0, max_iterations=5)
    sixth = complete(sample, 2, method="gs", shrinkage=0, max_iterations=6)
    z = np.where(seen, sample, 0)
    y = np.linalg.svd(z)[2][:2]
    for _ in range(6):
        x = z @ y.T @ np.linalg.pinv(y @ y.T)
        y = np.linalg.pinv(x.T @ x) @ x.T @ z
        z = np.where(seen, sample, x @ y)
    assert error(sixth.filled, z) < 1e-4 < error(fifth.filled, z)


def test_without_shrinkage_an_agents_step_is_equations_9_to_12():
    _, sample = planted(3, 10, 24, 2)
    graph = Graph("abc", ["ab", "bc", "ca"])
    team = team_of(graph, sample, 2, method="gs", shrinkage=0)
    w = [part / np.sqrt(np.nanmean(part**2)) for part in np.split(sample, 3, axis=1)]
    x = np.array([agent.share().factor for agent in team.values()])
    z, alpha, beta = np.nan_to_num(w), np.zeros_like(x), 1.5
    y = np.linalg.pinv(x) @ z
    for _ in range(15):
        x = (z @ y.mT - alpha + beta * (x + x.sum(axis=0))) / (1 + 4 * beta)
        alpha += beta * (3 * x - x.sum(axis=0))
        y = np.linalg.pinv(x) @ z
        z = np.where(np.isnan(w), x @ y, w)
    run(team, 15)
    assert error(np.array([agent.share().factor for agent in team.values()]), x) < 1e-9


def test_agents_may_differ_in_scale():
    truth, sample = (m * np.repeat(10.0 ** np.arange(-8, 12, 4), 20) for m in planted(4, 30, 100))
    filled = complete_with_agents(sample, 4, 5).filled
    assert error(filled[:, :20], truth[:, :20]) < 1e-9


def test_one_agent_may_hold_nearly_everything():
    truth, sample = planted(4, 30, 300, 3)
    graph = Graph.ring([str(i) for i in range(20)])
    parts = np.split(sample, range(1, 20), axis=1)
    team = {n: Agent(n, graph, part, 3) for n, part in zip(graph.agents, parts, strict=True)}
    run(team)
    assert error(np.hstack([agent.result().filled for agent in team.values()]), truth) < 1e-9


def test_the_rest_go_on_when_an_agent_is_dropped():
    truth, sample = planted(5, 30, 120)
    graph = Graph.ring([str(i) for i in range(12)])
    team = team_of(graph, sample, 4)
    run(team, 15)
    del team["0"]
    for name in graph.neighbours("0"):
        team[name].drop("0")
    run(team)
    assert all(agent.converged for agent in team.values())
    assert error(np.hstack([a.result().filled for a in team.values()]), truth[:, 10:]) < 1e-10


def test_no_agent_stops_while_a_distant_one_is_still_moving():
    _, sample = planted(6, 30, 120, 2)
    sample[:, :100] = np.nan  # these agents have nothing to fit, and are settled at once
    names = list("abcdef")
    team = team_of(Graph(names, pairwise(names)), sample, 2)
    run(team)
    stops = [agent.iterations for agent in team.values()]
    assert max(stops) - min(stops) < len(names)
    assert team["f"].residual < 1e-10


@pytest.mark.parametrize("solve", [METHODS["cen-sor"], METHODS["dec-sor"]])
@pytest.mark.parametrize(
    ("name", "key", "rank"),
    [
        ("streams/chlorine", "data", 6),
        ("traffic/abilene2003", "traffic", 8),
        ("rtt/wonder242", "rtt", 8),
    ],
)
def test_measured_data_settles_and_beats_the_column_means(solve, name, key, rank):
    truth = np.load(measured(f"{name}.npz"))[key][-300:].astype(float)
    sample = hide(truth, 0.4, np.random.default_rng(0))
    done = solve(sample, rank)
    means = np.broadcast_to(np.nanmean(sample, axis=0), truth.shape)
    assert done.converged
    assert unseen_error(done.filled, truth, sample) < 0.9 * unseen_error(means, truth, sample)


@every_method
def test_a_run_cut_short_says_so(solve):
    done = solve(planted(0, 30, 100)[1], 4, max_iterations=5)
    assert (done.converged, done.iterations) == (False, 5)


@every_method
def test_an_empty_row_or_column_is_not_made_up(solve):
    truth, sample = planted(0, 30, 100, 2)
    sample[3], sample[:, 7] = np.nan, np.nan
    filled = solve(sample, 2).filled
    assert np.isnan(filled).sum() == 30 + 100 - 1
    assert np.nanmax(np.abs(filled - truth)) < 1e-8


@every_method
@settings(max_examples=15, deadline=None)
@given(
    arrays(float, (4, 6), elements=st.just(np.nan) | st.floats(-1e300, 1e300)), st.integers(1, 4)
)
def test_any_finite_matrix_gives_finite_numbers(solve, matrix, rank):
    matrix[0], matrix[:, 0] = np.nan_to_num(matrix[0]), np.nan_to_num(matrix[:, 0])
    assert np.isfinite(solve(matrix, rank, max_iterations=60).filled).all()


@every_method
@pytest.mark.parametrize(
    ("matrix", "rank", "cause"),
    [
        (np.ones((6, 6)), 7, "rank must be from 1 to 6"),
        (np.ones((6, 6)), 0, "rank must be"),
        (np.full((6, 6), np.nan), 1, "every entry"),
        (np.full((6, 6), np.inf), 1, "row 1, column 1 is infinite"),
        (np.ones(6), 1, "rows and columns"),
        ([[1, 2], [3]], 1, "all of one length"),
    ],
)
def test_bad_input_is_refused(solve, matrix, rank, cause):
    with pytest.raises(InputError, match=cause):
        solve(matrix, rank)


@pytest.mark.parametrize(
    ("agents", "edges", "cause"),
    [
        ("abcd", ["ab", "cd"], "disconnected: no path joins 'a' to 'c'"),
        ("ab", ["ax"], "'x' is not one of"),
        ("ab", ["aa"], "to itself"),
        ("aa", [], "named twice"),
    ],
)
def test_a_bad_graph_is_refused(agents, edges, cause):
    with pytest.raises(InputError, match=cause):
        Graph(agents, edges)


@pytest.mark.parametrize("count", [3, 4, 10, 50])
def test_a_ring_stays_connected_without_any_one_agent(count):
    ring = Graph.ring([str(i) for i in range(count)])
    assert max(len(ring.neighbours(name)) for name in ring.agents) <= 6
    assert Graph(ring.agents[1:], [edge for edge in ring.edges if "0" not in edge]).radius < 8


@pytest.mark.parametrize(
    ("share", "cause"),
    [
        (Share(0, np.ones((5, 3)), 0), "shape"),
        (Share(4, np.ones((5, 2)), 0), "iteration 4"),
        (Share(0, np.full((5, 2), np.nan), 0), "not finite"),
    ],
)
def test_a_bad_share_is_refused(share, cause):
    with pytest.raises(InputError, match=cause):
        Agent("a", Graph("ab", ["ab"]), np.ones((5, 3)), 2).check(share)

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import floyd_warshall

from ncsd import InputError
from ncsd.solvers.traffic import SlrrOptions, estimate_traffic, route_links
from tests.solvers.traffic_cases import backbone, conic_slrr, nmae, silenced
from tests.support import measured

METHODS = ["entropy", "slrr", "tomogravity", "gravity"]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def case(**options):
    routing, truth, silent = backbone(**options)
    routing = routing.toarray()
    return routing, truth @ routing.T, silent, truth


def test_equal_paths_split_at_each_hop():
    links = [(0, 1), (0, 2), (1, 4), (2, 3), (2, 4), (3, 4), (4, 4)]
    routing = route_links(links, weights=[0.1, 0.1, 0.3, 0.1, 0.3, 0.2, 1]).toarray()
    assert routing[:, 0 * 5 + 4] == pytest.approx([0.5, 0.5, 0.5, 0.25, 0.25, 0.25, 0])
    assert routing[:, 4 * 5 + 4] == pytest.approx([0, 0, 0, 0, 0, 0, 1])
    assert not routing[:, 4 * 5 + 0].any()


@given(st.lists(st.tuples(*[st.integers(0, 5)] * 2, st.integers(1, 3)), min_size=1, max_size=20))
def test_routes_conserve_flow_and_are_shortest(rows):
    tails, heads, weights = np.array(rows).T
    routing = route_links(np.column_stack([tails, heads]), weights=weights).toarray()
    nodes = max(tails.max(), heads.max()) + 1
    graph = np.full((nodes, nodes), np.inf)
    np.minimum.at(graph, (tails, heads), weights)
    eye, distance = np.eye(nodes), floyd_warshall(graph)
    for a, b in np.argwhere(np.isfinite(distance) & (eye == 0)):
        shares = routing[:, a * nodes + b]
        assert shares @ weights == pytest.approx(distance[a, b])
        assert shares @ (eye[heads] - eye[tails]) == pytest.approx(eye[b] - eye[a])


@pytest.mark.parametrize("method", METHODS[:3])
def test_estimates_explain_the_loads_and_respect_silence(method):
    routing, loads, silent, _ = case(intervals=6)
    found = estimate_traffic(routing, loads, silent=silent, method=method)
    assert found.converged
    assert found.traffic @ routing.T == pytest.approx(loads, rel=1e-3, abs=1e-4)
    assert found.traffic.min() >= 0
    assert not found.traffic[:, silent.ravel()].any()


@pytest.mark.parametrize("method", METHODS)
def test_the_unit_does_not_matter(method):
    routing, loads, silent, _ = case(intervals=4)
    small, large = (
        estimate_traffic(routing, loads * unit, silent=silent, method=method).traffic / unit
        for unit in (1e-9, 8e12)
    )
    assert nmae(small, large) < 1e-6


def test_gravity_recovers_a_product_of_masses():
    routing, *_ = case()
    truth = np.outer(np.arange(1, 9), np.arange(10, 2, -1)) * (1 - np.eye(8))
    found = estimate_traffic(routing, routing @ truth.ravel(), method="gravity")
    assert nmae(found.traffic, truth.ravel()) < 0.01


@pytest.mark.parametrize(("continuity", "weekly"), [(1, 0), (0.3, 2), (100, 10)])
def test_slrr_agrees_with_a_conic_solver(continuity, weekly):
    routing, loads, silent, _ = case(intervals=4, silent_share=0.3)
    options = SlrrOptions(continuity=continuity, weekly=weekly, period=3)
    found = estimate_traffic(routing, loads, silent=silent, method="slrr", slrr=options).traffic
    exact = conic_slrr(routing, loads[3], silent, [(continuity, found[2]), (weekly, found[0])])
    assert np.linalg.norm(found[3] - exact) < 1e-4 * np.linalg.norm(exact)


def test_slrr_without_pulls_reaches_the_least_nuclear_norm():
    routing, loads, silent, _ = case(intervals=1)
    options = SlrrOptions(continuity=0)
    found = estimate_traffic(routing, loads, silent=silent, method="slrr", slrr=options).traffic
    ours, exact = (
        np.linalg.norm(x.reshape(8, 8), "nuc")
        for x in (found, conic_slrr(routing, loads[0], silent, []))
    )
    assert ours == pytest.approx(exact, rel=1e-4)


def test_warm_starts_shorten_later_intervals():
    routing, loads, silent, _ = case(intervals=1)
    options = {"silent": silent, "method": "slrr", "slrr": SlrrOptions(continuity=0)}
    one = estimate_traffic(routing, loads, **options).iterations
    assert estimate_traffic(routing, np.tile(loads, (5, 1)), **options).iterations < 2 * one


def test_validation_picks_the_weights_that_best_predict_held_out_links():
    routing, loads, silent, _ = case(nodes=5, links=9, intervals=4, silent_share=0.1)

    def run(given, **weights):
        options = SlrrOptions(period=2, folds=9, continuity=1, **weights)
        return estimate_traffic(routing, given, silent=silent, method="slrr", slrr=options)

    def held_out_error(weekly):
        predicted = [
            run(np.where(np.arange(9) == link, np.nan, loads), weekly=weekly).traffic @ shares
            for link, shares in enumerate(routing)
        ]
        return nmae(np.transpose(predicted), loads)

    found, errors = run(loads), {weekly: held_out_error(weekly) for weekly in (0, 10, 100)}
    assert found.validation_error == pytest.approx(errors[found.slrr.weekly], abs=0.01)
    assert errors[found.slrr.weekly] < min(errors.values()) + 0.005


def test_monte_carlo_validation_follows_its_seed_and_reports_progress():
    routing, loads, silent, _ = case(intervals=2)
    calls = []
    first, again, other = (
        estimate_traffic(
            routing,
            loads,
            silent=silent,
            method="slrr",
            slrr=SlrrOptions(validation="monte-carlo", folds=3, seed=seed),
            progress=lambda *call: calls.append(call),
        ).validation_error
        for seed in (0, 0, 1)
    )
    assert first == again != other
    assert calls == [(done, 20) for done in range(1, 21)] * 3


@pytest.mark.parametrize("seed", range(3))
def test_the_default_beats_tomogravity_by_learning_from_fluctuations(seed):
    routing, loads, silent, truth = case(nodes=12, links=30, intervals=200, seed=seed)
    found = estimate_traffic(routing, loads, silent=silent)
    baseline = estimate_traffic(routing, loads[::10], silent=silent, method="tomogravity")
    assert nmae(found.traffic, truth) < 0.7 * nmae(baseline.traffic, truth[::10])


@pytest.mark.parametrize(("share", "goal"), [(0.5, 0.193), (0.7, 0.096), (0.9, 0.047)])
def test_accuracy_on_abilene(share, goal):
    with np.load(measured("traffic/abilene2003.npz")) as data:
        routing, (truth, silent) = data["routing"], silenced(data["traffic"][:288], share)
    assert nmae(estimate_traffic(routing, truth @ routing.T, silent=silent).traffic, truth) < goal


def over_tomogravity(routing, loads, silent, truth):
    ours, theirs = (
        nmae(estimate_traffic(routing, loads, silent=silent, method=method).traffic, truth)
        for method in ("entropy", "tomogravity")
    )
    return ours / theirs


@pytest.mark.parametrize("share", [0.5, 0.7, 0.9])
def test_the_default_keeps_up_on_a_day_that_suits_tomogravity(share):
    with np.load(measured("traffic/abilene2004.npz")) as data:
        routing, (truth, silent) = data["routing"], silenced(data["traffic"][288:576], share)
    assert over_tomogravity(routing, truth @ routing.T, silent, truth) < 1.03


def test_a_burst_is_put_down_to_its_own_pair():
    routing, _, silent, truth = case(nodes=10, links=26, intervals=120)
    pair = np.argmax(routing.sum(axis=0) * ~silent.ravel())
    truth[30:60, pair] += truth[0].sum() * np.random.default_rng(0).uniform(0.2, 1, 30)
    found = estimate_traffic(routing, truth @ routing.T, silent=silent).traffic
    assert nmae(found[:, pair], truth[:, pair]) < 0.1


def test_overstated_noise_does_not_hide_the_quiet_pairs():
    with np.load(measured("traffic/abilene2003.npz")) as data:
        routing, (truth, silent) = data["routing"], silenced(data["traffic"][144:288], 0.5)
    loads = truth @ routing.T * np.random.default_rng(0).lognormal(0, 0.05, (144, len(routing)))
    assert nmae(estimate_traffic(routing, loads, silent=silent, noise=0.06).traffic, truth) < 0.22


@pytest.mark.parametrize("method", METHODS[:3])
def test_noise_and_gaps_cost_little(method):
    routing, loads, silent, truth = case(silent_share=0.7, intervals=40)
    rng = np.random.default_rng(1)
    damaged = loads * rng.lognormal(0, 0.03, loads.shape)
    damaged[rng.random(loads.shape) < 0.1] = damaged[7] = np.nan
    options = {"silent": silent, "method": method, "slrr": SlrrOptions(continuity=100)}
    found, clean = (estimate_traffic(routing, given, **options) for given in (damaged, loads))
    assert found.converged
    assert found.noise == pytest.approx(0.03, rel=0.5)
    assert clean.noise < 1e-9
    assert nmae(found.traffic, truth) < nmae(clean.traffic, truth) + 0.1


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(METHODS), st.integers(1, 5))
def test_any_loads_give_a_finite_estimate(seed, method, intervals):
    rng = np.random.default_rng(seed)
    routing = rng.random((rng.integers(1, 8), 9)) < 0.3
    shape = (intervals, len(routing))
    loads = rng.lognormal(0, 3, shape) * rng.choice([0, 1, np.nan], shape, p=[0.2, 0.6, 0.2])
    loads[0, 0] = 1
    options = SlrrOptions(continuity=10)
    found = estimate_traffic(
        routing, loads, silent=rng.random((3, 3)) < 0.3, method=method, slrr=options
    )
    assert np.isfinite(found.traffic).all()
    assert found.traffic.min() >= 0


@pytest.mark.parametrize("method", ["entropy", "slrr"])
def test_a_run_cut_short_says_so(method):
    routing, loads, silent, _ = case(intervals=3)
    found = estimate_traffic(routing, loads, silent=silent, method=method, max_iterations=1)
    assert (found.converged, found.unconverged) == (False, (0, 1, 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"routing": np.ones((2, 5))}, "5 columns"),
        ({"routing": np.full((2, 4), np.nan)}, "share"),
        ({"routing": np.zeros((2, 501**2))}, "limits are 500"),
        ({"loads": [1, 2, 3]}, "2 links"),
        ({"loads": [1, -2]}, r"loads\[0, 1\] is -2"),
        ({"loads": [np.nan, np.nan]}, "missing"),
        ({"silent": np.zeros((3, 3))}, "2 x 2"),
        ({"method": "magic"}, "one of"),
        ({"noise": np.nan}, "between 0 and 1"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        estimate_traffic(**({"routing": np.ones((2, 4)), "loads": [1, 1]} | change))

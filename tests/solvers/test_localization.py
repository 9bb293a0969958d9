import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from ncsd import InputError
from ncsd.solvers.localization import locate, locate_on_earth
from ncsd.solvers.localization.descent import solve_descent
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.linear import solver
from ncsd.solvers.localization.relaxations import Task, solve_centre
from tests.solvers.locate_cases import field, from_the_truth, great_circle_km, measure
from tests.support import measured

METHODS = ["sdp", "esdp", "sos", "rho-sdp", "rho-esdp", "descent"]
NAN = [np.nan, np.nan]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def distances(a, b):
    return np.linalg.norm(a - b, axis=1)


def puzzle(noise=0.0):
    """Anchors 0-3. 4-6 are fixed, 7 has a mirror image, 8-10 flip together, 11-12 float free."""
    truth = np.array(
        [
            *[(0, 0), (1, 0), (0, 1), (1, 1), (0.3, 0.4), (0.7, 0.3), (0.5, 0.8), (0.5, 0.1)],
            *[(1.2, 0.3), (1.4, 0.6), (1.15, 0.8), (2, 2), (2, 3)],
        ]
    )
    pairs = [(sensor, other) for sensor in (4, 5, 6) for other in range(sensor)]
    pairs += [(7, 4), (7, 5), (8, 9), (8, 10), (9, 10), (11, 12)]
    pairs = np.array(pairs + [(sensor, hinge) for sensor in (8, 9, 10) for hinge in (1, 3)])
    ranges = distances(*truth[pairs.T]) * np.random.default_rng(0).normal(1, noise, len(pairs))
    return (pairs, ranges, np.where(np.arange(13)[:, None] < 4, truth, np.nan)), truth


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize("method", METHODS)
def test_only_fixed_points_are_trusted(method, noise):
    problem, truth = puzzle(noise)
    found = locate(*problem, method=method)
    assert found.converged
    assert found.trusted.tolist() == [True] * 7 + [False] * 6
    assert distances(found.positions, truth)[:7].max() < 1e-6 + 3 * noise
    assert found.anchored.tolist() == [True] * 11 + [False] * 2
    assert np.isnan(found.positions[11:]).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_relaxation_alone_finds_and_tells_apart(method):
    problem, truth = puzzle()
    found = locate(*problem, method=method, refine=False)
    assert distances(found.positions, truth)[:7].max() < 1e-3
    assert found.traces[:7].max() < 1e-3 < 5e-3 < found.traces[7:11].min()


@pytest.mark.parametrize("method", ["sdp", "esdp"])
def test_noisy_relaxations_agree_with_cvxpy(method):
    import cvxpy as cp

    (pairs, ranges, known), _ = field(9, 4, 0.65, noise=0.05, seed=3)
    z = cp.Variable((11, 11), symmetric=True)
    rows = np.block([[np.zeros((4, 9)), known[:4]], [np.eye(9), np.zeros((9, 2))]])
    gaps = rows[pairs[:, 0]] - rows[pairs[:, 1]]
    blocks = [[*(pair - 4), 9, 10] for pair in pairs if pair.min() >= 4]
    blocks = blocks if method == "esdp" else [list(range(11))]
    errors = cp.sum(cp.multiply(gaps @ z, gaps), axis=1) - ranges**2
    cones = [z[block][:, block] >> 0 for block in blocks]
    cp.Problem(cp.Minimize(cp.norm1(errors)), [z[9:, 9:] == np.eye(2), *cones]).solve(cp.CLARABEL)
    found = locate(pairs, ranges, known, method=method, refine=False, offset=0)
    assert found.positions[4:] == pytest.approx(z.value[:9, 9:], abs=2e-3)


def test_descent_reaches_the_conic_centre_from_any_start():
    (pairs, ranges, known), _ = field(12, 5, 0.5, noise=0.02, seed=2)
    tails, heads = np.sort((pairs - 5) % 17, axis=1).T
    graph = RangeGraph(12, known[:5] * 3, tails, heads, ranges * 3).only(tails < 12)
    task = Task(graph, np.zeros((12, 2)), 0.08 * graph.ranges**2, 5_000, lambda _: None)
    exact, found = solve_centre(task), solve_descent(task, gain=1e-6)
    assert (exact.converged, found.converged) == (True, True)
    assert found.positions == pytest.approx(exact.positions, abs=2e-3)
    assert found.traces == pytest.approx(exact.traces, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_trusted_points_are_exact_in_sparse_fields(seed):
    problem, truth = field(40, 6, 0.25, seed=seed)
    found = locate(*problem, method=["auto", "esdp"][seed % 2])
    assert found.trusted.sum() > 10
    assert distances(found.positions, truth)[found.trusted].max() < 1e-3


@pytest.mark.parametrize("noise", [0, 0.01])
def test_anchors_in_line_leave_a_mirror_image(noise):
    truth = np.array([(0, 0), (0.4, 0), (1, 0), *np.random.default_rng(0).random((8, 2))])
    assert not locate(*measure(truth, 3, 2.0, noise)).trusted[3:].any()


def test_a_false_minimum_is_not_taken_for_noise():
    rng = np.random.default_rng(145)
    anchors = rng.integers(1, 5)
    truth = rng.random((anchors + rng.integers(1, 9), 2))
    found = locate(*measure(truth, anchors, rng.uniform(0.4, 1)))
    assert found.noise < 1e-9
    assert distances(found.positions, truth)[found.trusted].max() < 1e-9


@pytest.mark.slow
def test_the_default_goes_by_size_and_noise():
    assert locate(*field(20, 5, 0.5)[0]).method == "sdp"
    assert locate(*field(20, 5, 0.5, 0.01)[0]).method == "rho-sdp"
    problem, truth = field(320, 40, 0.2, 0.01)
    found = locate(*problem)
    assert (found.method, found.converged) == ("descent", True)
    assert found.noise == pytest.approx(0.01, rel=0.2)
    assert found.trusted.mean() > 0.95
    assert distances(found.positions, truth)[found.trusted].max() < 0.005
    with pytest.raises(InputError, match="too many for sdp: use esdp"):
        locate(*field(400, 40, 0.6)[0], method="sdp")


def test_units_origin_and_repeats_do_not_matter():
    (pairs, ranges, known), _ = field(15, 5, 0.55, 0.01)
    plain = locate(pairs, ranges, known)
    thrice = np.vstack([pairs, pairs[:, ::-1], pairs]), np.r_[ranges, 9 * ranges, ranges / 2] * 1e3
    moved = locate(*thrice, known * 1e3 + 5e6)
    assert (moved.positions - 5e6) / 1e3 == pytest.approx(plain.positions, abs=1e-6)
    assert moved.trusted.tolist() == plain.trusted.tolist()


@pytest.mark.slow
def test_an_offset_and_a_few_wild_ranges_are_seen_through():
    (pairs, ranges, known), truth = field(30, 6, 0.55, 0.005)
    ranges[::40] *= 1.6
    found = locate(pairs, ranges + 0.03, known)
    assert found.offset == pytest.approx(0.03, abs=0.005)
    assert distances(found.positions, truth).max() < 0.01
    assert found.trusted.mean() > 0.8


def test_real_radio_ranges():
    with np.load(measured("ranges/uwb8.npz")) as data:
        truth, pairs = data["positions"], np.transpose(np.triu_indices(8, 1))
        ranges = data["ranges"][tuple(pairs.T)]
    known = np.where(np.arange(8)[:, None] < 3, truth, np.nan)
    ideal = from_the_truth(pairs, ranges, known, np.nan_to_num(truth))
    errors = [
        np.nanmean(distances(x, truth)) for x in (locate(pairs, ranges, known).positions, ideal)
    ]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("method", ["esdp", "descent"])
def test_a_run_cut_short_says_so_and_trusts_nothing(method):
    found = locate(*puzzle(0.01)[0], method=method, max_iterations=2)
    assert not found.converged
    assert not found.trusted[4:].any()


def test_an_interrupt_gets_through_the_conic_solver():
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        locate(*puzzle()[0], method="sdp", progress=interrupt)


@settings(max_examples=25)
@given(
    st.lists(st.tuples(*[st.integers(0, 5)] * 2, st.sampled_from([0, 1, 1.5, 40])), min_size=1),
    st.integers(1, 3),
    st.sampled_from(["auto", "descent", "earth"]),
)
def test_any_ranges_place_what_is_anchored(rows, anchors, method):
    known = np.array([(0, 0), (1, 0), (1, 0)][:anchors] + [NAN] * (6 - anchors))
    problem = [row[:2] for row in rows], [row[2] for row in rows], known
    options = {"method": method, "max_iterations": 50}
    found = locate_on_earth(*problem) if method == "earth" else locate(*problem, **options)
    assert np.isfinite(found.positions).all(axis=1).tolist() == found.anchored.tolist()


def on_the_map(rtt, truth, anchors):
    pairs = np.argwhere(np.isfinite(rtt))
    known = np.where(np.arange(len(truth))[:, None] < anchors, truth, np.nan)
    found = locate_on_earth(pairs, rtt[tuple(pairs.T)], known)
    nearest = truth[np.nan_to_num(rtt[:, :anchors], nan=np.inf).argmin(axis=1)]
    errors = [great_circle_km(x, truth)[anchors:] for x in (found.positions, nearest)]
    return found, *errors


def test_hosts_are_placed_across_the_date_line():
    rng = np.random.default_rng(0)
    truth = np.column_stack([rng.uniform(-30, 10, 50), (rng.uniform(-20, 20, 50) % 360) - 180])
    rtt = (2 + 0.015 * great_circle_km(truth[:, None], truth)) * rng.lognormal(0, 0.05, (50, 50))
    found, ours, nearest = on_the_map(rtt, truth, 12)
    assert found.converged
    assert np.median(ours) < 0.25 * np.median(nearest)
    assert np.mean(ours**2 < found.traces[12:]) > 0.6
    assert not on_the_map(rtt, truth, 3)[0].trusted[3:].any()


def test_ripe_hosts_are_placed_better_than_by_the_nearest_anchor():
    with np.load(measured("rtt/ripe-europe224.npz")) as data:
        order = np.random.default_rng(7).permutation(224)[:120]
        rtt = data["rtt"][np.ix_(order, order)]
        truth = np.column_stack([data["lat"], data["lon"]])[order]
    found, ours, nearest = on_the_map(rtt, truth, 20)
    assert np.nanmedian(ours) < 0.7 * np.median(nearest)
    assert np.mean(ours[found.trusted[20:]] < 250) > 0.8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ranges": [-1.0]}, "measurement 0 is -1"),
        ({"pairs": [(0, 2)]}, "from 0 to 1"),
        ({"pairs": [(0.5, 1)]}, "whole point numbers"),
        ({"known": [NAN, NAN]}, "no anchor"),
        ({"known": [(0, np.nan), NAN]}, r"known\[0\]"),
        ({"known": np.zeros((20_001, 2))}, "limits are 20,000"),
        ({"method": "magic"}, "one of"),
        ({"noise": -1}, "between 0 and 1"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        locate(**({"pairs": [(0, 1)], "ranges": [1.0], "known": [(0, 0), NAN]} | change))


@pytest.mark.parametrize(("side", "shortcuts"), [(10, 0), (30, 0), (50, 8_000), (220, 0)])
def test_every_kind_of_system_is_solved(side, shortcuts):
    rng, size = np.random.default_rng(0), side * side
    grid = sparse.kronsum(*[sparse.eye_array(side, k=1)] * 2)
    ends = tuple(rng.integers(size, size=(2, shortcuts)))
    links = grid + sparse.csr_array((np.ones(shortcuts), ends), shape=(size, size))
    matrix, x = sparse.csr_array(sparse.csgraph.laplacian(links + links.T)), rng.random(size)
    assert np.allclose(solver(matrix, 0.1)(matrix @ x + 0.1 * x), x, atol=1e-6)

import json
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ncsd.files import write_table
from ncsd.simulation.baselines import BASELINES, factors, phoenix, vivaldi
from ncsd.simulation.baselines.peers import Peers
from ncsd.simulation.evaluator import Corruption, evaluate, mean_score
from ncsd.simulation.network import Network
from ncsd.simulation.plots import error_figure, plot_errors
from tests.support import measured, run_ncsd

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_baseline = pytest.mark.parametrize("model", BASELINES)


def fleet(hosts, seed=0):
    """Four sites and an access delay a host: every baseline can represent it exactly."""
    rng = np.random.default_rng(seed)
    places = np.array([[0, 0], [60, 0], [0, 90], [120, 100]])[rng.integers(4, size=hosts)]
    access = rng.uniform(5, 15, hosts)
    rtt_ms = np.linalg.norm(places[:, None] - places, axis=2) + access[:, None] + access
    np.fill_diagonal(rtt_ms, 0)
    return rtt_ms


@each_baseline
def test_a_planted_fleet_is_recovered_within_the_budget_and_repeatably(model):
    run, again, other = (evaluate(fleet(90), model, references=24, seed=s) for s in (1, 1, 2))
    assert run.score.median_error < 0.06
    assert run.score.unanswered == 0
    assert run.probed.sum(axis=1).max() == 24
    assert_array_equal(run.estimate().rtt_ms, again.estimate().rtt_ms)
    assert (run.probed != other.probed).any()


@each_baseline
def test_predictions_ignore_what_was_not_probed(model):
    rtt_ms = fleet(40)
    run = evaluate(rtt_ms, model, references=8)
    altered = evaluate(np.where(run.probed, rtt_ms, 3 * rtt_ms), model, references=8)
    assert_array_equal(run.estimate().rtt_ms, altered.estimate().rtt_ms)


@each_baseline
def test_lost_probes_and_a_dead_host(model):
    rtt_ms = fleet(90)
    rtt_ms[0] = rtt_ms[:, 0] = np.nan
    run = evaluate(rtt_ms, model, faults=Corruption(fail=0.2))
    predicted = run.estimate().rtt_ms
    assert np.isnan(predicted[0, 1:]).all()
    assert (predicted[1:, 1:] >= 0).all()
    assert run.score.median_error < 0.08


@each_baseline
@pytest.mark.parametrize("hosts", [1, 2, 3, 9])
def test_a_tiny_fleet_reproduces_what_it_measured(model, hosts):
    rtt_ms = fleet(hosts)
    misses = np.abs(evaluate(rtt_ms, model).estimate().rtt_ms - rtt_ms)
    assert misses.mean() <= 0.1 * rtt_ms.mean()


@each_baseline
def test_a_series_is_followed_from_an_outage_through_a_change(model):
    before = fleet(70)
    after = before + 40 * np.add.outer(*[np.arange(70) % 2] * 2)
    scores = evaluate(np.stack([before * np.nan, before, after]), model).scores
    assert scores[0].pairs == 0
    assert max(score.median_error for score in scores[1:]) < 0.07


@pytest.mark.parametrize("model", ["phoenix", "dmfsgd"])
def test_the_robust_ones_shrug_off_corruption(model):
    faults = Corruption(corrupt=0.05)
    assert evaluate(fleet(90), model, faults=faults).score.median_error < 0.06
    assert evaluate(fleet(90), "ides", faults=faults).score.median_error > 0.15


def mean_on_planetlab(model):
    rtt_ms = np.load(measured("rtt/planetlab169.npz"))["rtt"]
    return mean_score(evaluate(rtt_ms, model, seed=seed).score for seed in range(3))


def test_vivaldi_scores_as_serfs_own_library_does():
    """Serf 0.9.4's coordinate package, held to 32 peers for 1,000 updates, gave .151 and .761."""
    score = mean_on_planetlab("vivaldi")
    assert (score.median_error, score.p90_error) == pytest.approx((0.151, 0.761), rel=0.1)


@pytest.mark.parametrize(("model", "error"), [("ides", 0.15), ("phoenix", 0.1), ("dmfsgd", 0.09)])
def test_the_factorizations_keep_their_strength(model, error):
    assert mean_on_planetlab(model).median_error < error


def test_one_vivaldi_update_worked_by_hand():
    state = vivaldi.VivaldiState(2, np.random.default_rng(0))
    state.points[:, 0] = 0.05, 0.01
    state.heights[:], state.adjustments[:], state.errors[:] = (0.002, 0.003), 0.0025, (0.6, 0.2)
    state.observe(np.array([0]), np.array([1]), np.array([0.1]))
    # Predicted .05 against .1, with a weight of .75: a force of .25 * .75 * .05.
    force = 0.009375
    point, height = 0.05 + force, 0.002 + 0.005 * force / 0.04
    adjustment = (0.1 - (point - 0.01 + height + 0.003)) / 40
    pull = ((point + height + 10e-6 + adjustment) / 150) ** 2
    assert math.isclose(state.errors[0], 0.1875 * 0.5 + 0.8125 * 0.6)
    assert math.isclose(state.adjustments[0], adjustment)
    assert math.isclose(state.points[0, 0], point - pull)
    assert math.isclose(state.heights[0], height - (height + 10e-6) * pull / point)
    assert state.points[1, 0] == 0.01


def test_vivaldis_filter_is_the_median_of_the_last_three():
    window, first = vivaldi.LatencyFilter(1, 1), np.array([0])
    seen = [window.add(first, first, np.array([rtt]))[0] for rtt in (5.0, 9, 1, 7, 2)]
    assert seen == [5, 9, 5, 7, 2]


def test_phoenixs_weights():
    residuals = np.array([[0, 1, 1, 2, 4, 10, 11, np.nan]])
    assert_allclose(phoenix.weights(residuals), [[1, 1, 1, 1, 1 / 4, 1 / 25, 0, 0]])


def test_a_fit_meets_the_conditions_of_its_optimum():
    rng = np.random.default_rng(0)
    theirs, rtt_ms, weights = rng.random((5, 20, 8)), rng.random((5, 20)), rng.random((5, 20))
    fitted = factors.fit(np.zeros((5, 8)), theirs, rtt_ms, weights)
    for own, a, b, w in zip(fitted, theirs, rtt_ms, weights, strict=True):
        gradient = a.T @ (w * (a @ own - b)) + factors.RIDGE * (w @ a**2).sum() * own
        assert_allclose(np.minimum(own, gradient), 0, atol=1e-9)


def test_both_ends_of_a_probe_share_its_result():
    rtt_ms = np.random.default_rng(0).uniform(1, 9, (12, 12))
    peers, shared = Peers(Network(rtt_ms), 4, np.random.default_rng(0)).probe_and_share()
    hosts = np.arange(12)[:, None]
    assert_array_equal(shared[:, :4], rtt_ms[hosts, peers[:, :4]])
    assert_array_equal(shared[:, 4:], rtt_ms[peers[:, 4:], hosts])


def test_a_curve_passes_through_the_errors_of_all_runs():
    errors = {"rnc": [np.array([0.1, 0.2]), np.array([0.9])], "ides": [np.empty(0)]}
    (line,) = error_figure(errors, "").axes[0].lines
    assert_allclose(np.interp([0, 0.5, 1], line.get_ydata(), line.get_xdata()), [0.1, 0.2, 0.9])


def test_a_title_is_no_formula_and_no_pairs_is_no_failure(tmp_path):
    plot_errors(tmp_path / "a.svg", {"rnc": [np.empty(0)]}, title="$\\nonsense$ 東\x1b")
    assert "no pair was left to score" in (tmp_path / "a.svg").read_text()


@pytest.mark.slow
def test_a_comparison_prints_each_model_and_draws_them(tmp_path):
    write_table(file := tmp_path / "rtt.csv", fleet(50))
    plot = tmp_path / "errors.png"
    done = run_ncsd("evaluate", file, "--model", "vivaldi,ides", "--plot", plot, "--json")
    assert [row["model"] for row in json.loads(done.stdout)["models"]] == ["vivaldi", "ides"]
    assert plot.read_bytes().startswith(b"\x89PNG")

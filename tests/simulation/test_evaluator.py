import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ncsd.files import read_latency
from ncsd.simulation.evaluator import Corruption, evaluate
from ncsd.simulation.scoring import score
from ncsd.simulation.worlds import World, data_centre_world, synthetic_world
from tests.support import measured, run_ncsd

pytestmark = pytest.mark.filterwarnings("error")
RTT_MS = synthetic_world(60, seed=1).rtt_ms


def run(rtt_ms=RTT_MS, model="auto", **options):
    return evaluate(rtt_ms, model, references=16, **options)


@pytest.fixture(scope="module")
def usual():
    return run()


def test_scores_by_hand():
    true = np.array([[0, 10, 20, 40], [10, 0, 5, np.nan], [20, 5, 0, 8], [40, 7, 8, 0]])
    probed = np.zeros((4, 4), bool)
    probed[1, 2] = probed[3, 2] = True
    predicted = true.copy()
    predicted[0, 1], predicted[1, 2], predicted[3, 1] = 30, 999, np.nan
    found = score(true, predicted, probed, low_ms=predicted / 2, high_ms=predicted * 2)
    assert (found.pairs, found.unanswered, found.median_error, found.stretch) == (6, 1, 0, 2)
    assert (found.p90_error, found.coverage, found.width) == pytest.approx((1, 5 / 6, np.log(4)))


@pytest.mark.parametrize("model", ["auto", "rnc"])
def test_predictions_depend_only_on_probes_within_the_budget(model):
    first = run(model=model)
    assert first.probed.sum(axis=1).max() == 16
    altered = run(np.where(first.probed, RTT_MS, 3 * RTT_MS), model)
    assert_array_equal(first.estimate(), altered.estimate())


def test_the_scale_does_not_matter(usual):
    assert run(RTT_MS / 100).score.median_error == pytest.approx(usual.score.median_error, rel=0.05)


def test_a_triangle_stands_for_both_directions(usual):
    triangle = np.where(np.tri(60, dtype=bool), RTT_MS, np.nan)
    assert_allclose(run(triangle).estimate(), usual.estimate(), rtol=0.02)


def test_faults_bend_measurements_only():
    bent = Corruption(corrupt=0.05, fail=0.2).bend(RTT_MS + 1, seed=0, moment=0)
    assert np.isnan(bent).mean() == pytest.approx(0.2, abs=0.02)
    assert np.isclose(bent, 10 * (RTT_MS + 1)).mean() == pytest.approx(0.04, abs=0.01)
    doubled = run(faults=Corruption(corrupt=1, corrupt_factor=2))
    assert doubled.score.median_error == pytest.approx(1, abs=0.05)


def test_a_host_that_cannot_probe_is_scored_with_a_guess():
    rtt_ms = RTT_MS.copy()
    rtt_ms[::6] = np.nan
    found = run(rtt_ms)
    assert found.score.unanswered > 100
    assert np.isfinite(found.estimate().rtt_ms[rtt_ms > 0]).all()
    assert found.score.median_error < 0.1


def test_a_series_is_followed():
    later = RTT_MS + 40 * np.add.outer(*[np.arange(60) % 5 == 0] * 2)
    errors = [one.median_error for one in run(np.array([RTT_MS, later, later])).scores]
    assert max(errors) < 2 * errors[0]


@pytest.mark.parametrize("hosts", [1, 2, 3, 17, 18])
@pytest.mark.parametrize("references", [1, 16])
def test_tiny_fleets(hosts, references):
    rtt_ms, low_ms, high_ms = evaluate(RTT_MS[:hosts, :hosts], references=references).estimate()
    apart = ~np.eye(hosts, dtype=bool)
    assert ((low_ms > 0) & (low_ms <= rtt_ms) & (rtt_ms <= high_ms))[apart].all()


def test_a_few_lans_joined_by_a_wan():
    found = evaluate(data_centre_world(120, seed=0).rtt_ms).score
    assert found.median_error < 0.03
    assert found.p90_error < 0.1


def test_measured_hosts():
    found = evaluate(read_latency(measured("rtt/planetlab169.npz")).rtt_ms).score
    assert found.median_error < 0.055
    assert found.p90_error < 0.31
    assert 0.86 < found.coverage < 0.94


def test_worlds():
    world, rng = synthetic_world(30, seed=0), np.random.default_rng(0)
    assert all(region.startswith("region=") for region, _ in world.tags)
    samples = [world.sample(0, 1, rng) for _ in range(4000)]
    assert samples.count(None) / 4000 == pytest.approx(world.loss, rel=0.6)
    excess = np.array([sample for sample in samples if sample]) / world.rtt_ms[0, 1] - 1
    assert excess.mean() == pytest.approx(world.jitter, rel=0.1)
    plain = World(np.array([[0, 3], [np.nan, 0]]))
    assert (plain.sample(0, 1, rng), plain.sample(1, 0, rng), plain.tags) == (3, None, [(), ()])


def test_the_command_saves_what_it_scored(tmp_path):
    np.savetxt(tmp_path / "rtt.csv", RTT_MS / 1000, delimiter=",")
    options = "--references", 16, "--unit", "s", "--json", "--save", tmp_path / "out.npz"
    result = json.loads(run_ncsd("evaluate", tmp_path / "rtt.csv", *options).stdout)
    with np.load(tmp_path / "out.npz") as saved:
        assert set(saved) == {"predicted", "probed", "low", "high"}
        held = ~(saved["probed"] | saved["probed"].T) & (RTT_MS > 0)
        errors = np.abs(saved["predicted"][held] / RTT_MS[held] - 1)
    assert (result["model"], result["pairs"]) == ("auto", held.sum())
    assert result["median_error"] == pytest.approx(np.median(errors))


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--model", "best"], 1, "no model 'best'"),
        (["--references", "0"], 1, "from 1 to 256"),
        (["--corrupt", "nan"], 1, "from 0 to 1"),
        (["--save", "rtt.npz"], 1, "also an input"),
        (["--save", "out.npz", "--model", "all"], 1, "one model"),
        ([], 0, "none is left to score"),
    ],
)
def test_the_command_says_what_is_wrong(tmp_path, options, code, message):
    np.savez(tmp_path / "rtt.npz", rtt=RTT_MS[:5, :5])
    assert message in run_ncsd("evaluate", "rtt.npz", *options, code=code, cwd=tmp_path).stderr


@pytest.mark.slow
def test_minutes_scores_all_pairs_as_answered_beside_two_baselines(tmp_path):
    rtt_ms = synthetic_world(50, seed=1).rtt_ms
    np.save(tmp_path / "series.npy", [3 * rtt_ms, *[rtt_ms] * 5])
    flags = "--minutes", 4, "--references", 8, "--save", "out.npz", "--plot", "out.png", "--json"
    found = json.loads(run_ncsd("evaluate", "series.npy", *flags, cwd=tmp_path).stdout)
    ours, vivaldi, mesh = found["models"]
    assert [each["model"] for each in found["models"]] == ["auto", "vivaldi", "mesh"]
    assert found["pairs"] == ours["pairs"] == mesh["pairs"] == 50 * 49
    # The mesh has the same filter, so in a small fleet the two are level.
    assert found["median_error"] < 1.1 * mesh["median_error"]
    assert mesh["median_error"] < 0.01 < vivaldi["median_error"] < 0.2
    assert [each["minutes"] for each in ours["by_time"]] == [0.25, 0.5, 1, 2, 3, 4]
    with np.load(tmp_path / "out.npz") as saved:
        errors = np.abs(saved["answered"][rtt_ms > 0] / rtt_ms[rtt_ms > 0] - 1)
        assert np.median(errors) == pytest.approx(found["median_error"])
        assert saved["probes"].mean() == pytest.approx(found["probes_per_host"])
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--minutes", 0), "--minutes must be from"),
        (("--minutes", "nan"), "--minutes must be from"),
        (("--minutes", 1, "--sweep", 1), "--sweep must be from"),
        (("--minutes", 1, "--model", "ides"), "no model 'ides'"),
    ],
)
def test_minutes_refuses_what_it_cannot_run(tmp_path, flags, cause):
    np.save(tmp_path / "rtt.npy", synthetic_world(5, seed=1).rtt_ms)
    assert cause in run_ncsd("evaluate", tmp_path / "rtt.npy", *flags, code=1).stderr

"""Placements against brute force and milp, through the names and tags that users give."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from ncsd import InputError
from ncsd.files import read_latency
from ncsd.planning.placement import centre, median
from ncsd.service.placing import Siting
from ncsd.simulation.worlds import synthetic_world
from ncsd.wire.plans import PlaceRequest
from tests.planning.optima import completed, cost_of, least_mean, least_worst
from tests.support import measured

OBJECTIVES = "mean", "worst", "quorum"
LINE_MS = np.abs(np.subtract.outer(*[np.array([0.0, 1, 3, 50, 52, 100])] * 2))


@pytest.fixture(autouse=True)
def short_searches(request, monkeypatch):
    """A dozen hosts need far fewer steps than a search takes by default."""
    if "milp" not in request.node.name:
        monkeypatch.setattr(median, "_MOST_PASSES", 50)
        monkeypatch.setattr(centre, "_PATIENCE", 50)


def place(rtt_ms, k, tags=None, predicted=None, **asked):
    """Host ``i`` is named ``str(i)``."""
    tags = {str(row): tags[row] if tags else () for row in range(len(rtt_ms))}
    siting = Siting(PlaceRequest(k=k, **asked), tags, 10**6)
    rows = list(map(int, siting.hosts))
    block = np.ix_(rows, rows[: siting.columns])
    predicted = np.zeros(rtt_ms.shape, bool) if predicted is None else predicted
    return siting.place(rtt_ms[block], predicted[block])


def is_even(chosen, zones, pinned):
    """No replica could move to a zone that has two fewer."""
    held = Counter(zones[row] for row in chosen)
    spare = {zone for row, zone in zones.items() if row not in chosen}
    return all(held[zones[row]] <= held[zone] + 1 for row in {*chosen} - pinned for zone in spare)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_it_equals_trying_every_allowed_choice(objective):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        rtt_ms = rng.uniform(1, 100, (12, 12)) * (1 - np.eye(12))
        k, weights = int(rng.integers(1, 7)), rng.exponential(size=12) * (np.arange(12) % 5 > 0)
        zones = dict(enumerate(rng.choice(3, 9, p=[0.6, 0.3, 0.1]) * (seed % 3 > 0)))
        pinned = set(rng.permutation(9)[: rng.integers(min(k, 3) + 1)].tolist())
        allowed = [
            c for c in combinations(zones, k) if pinned <= {*c} and is_even(c, zones, pinned)
        ]
        found = place(
            rtt_ms,
            k,
            [(f"zone={zones[row]}",) if row in zones else () for row in range(12)],
            objective=objective,
            spread="zone",
            pin=tuple(map(str, pinned)),
            weights={str(row): weight for row, weight in enumerate(weights)},
        )
        chosen = tuple(sorted(map(int, found.hosts)))
        assert chosen in allowed, seed
        least_ms = min(cost_of(objective, rtt_ms, each, weights) for each in allowed)
        assert found.cost_ms == pytest.approx(cost_of(objective, rtt_ms, chosen, weights), abs=1e-5)
        assert found.cost_ms == pytest.approx(least_ms, abs=1e-5), seed


@pytest.mark.parametrize(("objective", "least"), [("mean", least_mean), ("worst", least_worst)])
@pytest.mark.parametrize("world", ["synthetic", "files/azure-blanks.csv"])
def test_it_is_within_a_hundredth_of_milp(objective, least, world):
    source = synthetic_world(60, seed=2) if world == "synthetic" else read_latency(measured(world))
    rtt_ms = completed(source.rtt_ms)
    found = place(rtt_ms, 9, objective=objective)
    assert cost_of(objective, rtt_ms, map(int, found.hosts)) <= 1.01 * least(rtt_ms, 9)


def test_it_tells_shares_gain_and_what_is_predicted():
    predicted = np.zeros((6, 6), bool)
    predicted[5] = True
    found = place(LINE_MS, 2, predicted=predicted, present=("0",), among=("1", "4", "gone"))
    assert (found.hosts, found.skipped, found.candidates) == (["1", "4"], ["gone"], 2)
    assert [(r.share, r.clients, r.worst_ms) for r in found.replicas] == [
        (0.5, ["0", "1", "2"], 2),
        (0.5, ["3", "4", "5"], 48),
    ]
    assert (found.cost_ms, found.predicted_share) == pytest.approx((53 / 6, 48 / 53), abs=1e-5)
    assert (found.present.cost_ms, found.present.gain_ms) == pytest.approx((206 / 6, 153 / 6))


def test_a_writes_wait_for_its_majority_counts_among_the_predictions():
    predicted = np.zeros((6, 6), bool)
    predicted[3, 4] = True
    found = place(LINE_MS, 3, None, predicted, objective="quorum", weights={"3": 1})
    assert (found.leader, found.cost_ms, found.predicted_share) == ("3", 2, 1)


def test_among_equal_worst_cases_it_takes_the_best_mean():
    found = place(LINE_MS, 2, objective="worst", among=("0", "1", "2", "4"))
    assert (found.hosts, found.cost_ms) == (["1", "4"], 48)


@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_serving_cut_off_clients_comes_before_any_gain(objective):
    rtt_ms = LINE_MS.copy()
    rtt_ms[:2, 2:] = rtt_ms[2:, :2] = np.inf
    weights = {str(row): 1e-9 if row < 2 else 1 for row in range(6)}
    found = place(rtt_ms, 2, objective=objective, weights=weights, present=("2", "4"))
    assert (found.hosts[1] in "01", found.unserved) == (True, [])
    assert (found.present.unserved, found.present.gain_ms) == (["0", "1"], None)
    one = place(rtt_ms, 1, objective=objective)
    assert one.unserved == ["0", "1"]
    assert one.cost_ms == pytest.approx(
        min(cost_of(objective, LINE_MS[2:, 2:], [c]) for c in (1, 2))
    )


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_host_with_no_rtt_gets_a_replica_only_if_it_must(objective):
    rtt_ms = LINE_MS.copy()
    rtt_ms[0, 1:] = rtt_ms[1:, 0] = np.inf
    found = place(rtt_ms, 3, objective=objective)
    assert ("0" in found.hosts, found.unserved) == (False, ["0"])
    for asked in {"k": 6}, {"k": 3, "pin": ("0",)}, {"k": 1, "weights": {"0": 1}}:
        assert "0" in place(rtt_ms, objective=objective, **asked).hosts


def test_a_quorum_needs_a_majority_that_the_leader_reaches():
    rtt_ms = np.where(LINE_MS < 10, LINE_MS, np.inf)
    found = place(rtt_ms, 5, objective="quorum")
    assert (found.leader, found.unserved, found.cost_ms) == ("1", ["3", "4", "5"], 3)
    with pytest.raises(InputError, match="no candidate reaches a majority of 6"):
        place(rtt_ms, 6, objective="quorum")


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"k": 7}, "k is 7, but the candidates are only 6"),
        ({"k": 1, "pin": ("1", "2")}, "2 hosts are pinned"),
        ({"k": 1, "tag": ("zone=aa",)}, "no candidate: no host has the tag .* mean 'zone=a'"),
        ({"k": 1, "for_": ("zone=a", "zone=b")}, "no client: none has all of"),
        ({"k": 1, "weights": {"1": 0}}, "no host has a weight above 0"),
        ({"k": 1, "among": ("x",)}, "there is no host 'x'"),
        ({"k": 1, "spread": "zones"}, "'zones=VALUE' to spread over; did you mean 'zone'"),
    ],
)
def test_what_cannot_be_placed_says_why(asked, cause):
    with pytest.raises(InputError, match=cause):
        place(LINE_MS, tags=[("zone=a",), ("zone=b",)] * 3, **asked)


def test_too_many_pairs_are_refused_before_any_rtt_is_needed():
    with pytest.raises(InputError, match="2,000 clients and 2,000 candidates are too many"):
        Siting(PlaceRequest(k=1), dict.fromkeys(map(str, range(2000)), ()), 10**6)

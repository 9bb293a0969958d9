"""How a fleet joins, learns its pairs, follows changes and stands liars, over measured RTTs."""

import numpy as np
import pytest

from tests.figures import runs
from tests.figures.pinned import SEED, hold
from tests.figures.runs import answered, measured_world, modelled, named

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]


def test_a_minute_after_490_hosts_start_together():
    fleet = runs.started(measured_world("planetlab490"), 60, seed=SEED)
    figures = answered(fleet) | modelled(fleet)
    figures["measured, of the 20 nearest"] = runs.nearest_measured(fleet, 20)
    figures["probes a host"] = fleet.probes()[0].mean()
    hold(
        figures,
        low={
            "median error": 0.00906,
            "90th percentile": 0.0614,
            "stretch": 1.0,
            "model's median error": 0.0375,
            "model's 90th percentile": 0.136,
            "width of intervals": 0.247,
            "probes a host": 524,
        },
        high={
            "measured": 0.623,
            "measured, of the 20 nearest": 0.979,
            "measurements in interval": 0.863,
            "predictions in interval": 0.884,
        },
        exact={"answered": 1, "pairs predicted": 1},
    )


def test_hosts_join_one_by_one_and_then_the_landmarks_die():
    world = measured_world("wonder242", every=2)
    fleet = runs.growing(world, 2, seed=SEED)
    figures = named("grown", answered(fleet) | modelled(fleet))
    landmarks, others = np.split(runs.shuffled(world, SEED), [32])
    fleet.kill(landmarks)
    fleet.run(40)
    figures |= named("a minute later", answered(fleet, others) | modelled(fleet, others))
    hold(
        figures,
        low={
            "grown: median error": 0.00286,
            "grown: 90th percentile": 0.0174,
            "grown: model's median error": 0.0502,
            "grown: model's 90th percentile": 0.185,
            "a minute later: median error": 0.00333,
            "a minute later: model's median error": 0.0482,
            "a minute later: model's 90th percentile": 0.173,
        },
        high={
            "grown: measured": 0.999,
            "grown: predictions in interval": 0.904,
            "a minute later: answered": 0.999,
            "a minute later: measured": 0.924,
        },
        exact={"grown: pairs predicted": 1, "a minute later: pairs predicted": 1},
    )


def test_a_fleet_rests_and_then_its_routes_change():
    fleet = runs.started(measured_world("wonder242", every=2), 120, seed=SEED)
    figures = named("at rest", runs.resting(fleet, 120) | answered(fleet) | modelled(fleet))
    hold(
        figures | runs.route_changes(fleet, 90),
        low={
            "at rest: probes a second": 0.979,
            "at rest: most received, over the mean": 1.96,  # seed 1; seed 0 gives 1.78
            "at rest: median error": 0.00271,
            "at rest: 90th percentile": 0.0148,
            "at rest: stretch": 1.0,
            "at rest: model's median error": 0.0491,
            "at rest: model's 90th percentile": 0.174,
            "probes a second": 2.5,
        },
        high={
            "at rest: measured": 1.0,
            "at rest: measurements in interval": 0.967,
            "at rest: predictions in interval": 0.897,
            "halves slower: within 10% at the end": 0.977,
            "halves slower: within 10% meanwhile": 0.925,
            "halves back: within 10% at the end": 0.996,
            "halves back: within 10% meanwhile": 0.949,
            "regions slower: within 10% at the end": 0.973,
            "regions slower: within 10% meanwhile": 0.847,
            "regions back: within 10% at the end": 0.991,
            "regions back: within 10% meanwhile": 0.923,
            # These are seed 1's, since they vary far more than the rest: seed 0 gives over 0.89.
            "random groups slower: within 10% at the end": 0.791,
            "random groups slower: within 10% meanwhile": 0.462,
            "random groups back: within 10% at the end": 0.807,
            "random groups back: within 10% meanwhile": 0.569,
            "one host slower: within 10% at the end": 0.967,
            "one host slower: within 10% meanwhile": 0.806,
            "one host back: within 10% at the end": 0.971,
            "one host back: within 10% meanwhile": 0.914,
        },
        exact={"at rest: events": 0},
    )


def test_honest_hosts_among_liars():
    hold(
        runs.among_liars(measured_world("planetlab169"), 120, seed=SEED),
        low={
            "median error": 0.00431,
            "90th percentile": 0.0183,
            "stretch": 1.0,
            "model's median error": 0.0657,  # seed 1; seed 0 gives 0.0552
            "model's 90th percentile": 0.288,
            "width of intervals": 0.670,
        },
        high={"measured": 1.0, "measurements in interval": 0.886, "predictions in interval": 0.910},
        exact={"answered": 1, "pairs predicted": 1},
    )


def test_rtts_that_do_not_last():
    found = runs.evaluated("rtt/seattle99-series.npz", "--minutes", 5, "--seed", SEED)
    # The figures swing from one slice of the series to the next, so one moment says little.
    late = [moment for moment in found["by_time"] if moment["minutes"] >= 2]
    keys = "median_error", "p90_error", "stretch", "coverage"
    figures = {key: np.mean([moment[key] for moment in late]) for key in keys}
    hold(
        figures | {"probes_per_host": found["probes_per_host"]},
        low={"median_error": 0.142, "p90_error": 1.04, "stretch": 13.4, "probes_per_host": 1582},
        high={"coverage": 0.847},
    )

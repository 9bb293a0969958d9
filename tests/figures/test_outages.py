"""How soon, and how exactly, a fleet with no tags sees cuts, loss and a shift."""

from dataclasses import replace

import numpy as np
import pytest

from ncsd.simulation.worlds import synthetic_world
from tests.figures import runs
from tests.figures.pinned import SEED, hold

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]
CUTS = "two sites", "one site from all", "hub and spokes"


def test_three_cuts_and_their_healing():
    world = synthetic_world(150, seed=2)
    figures = runs.cuts(runs.started(world, 120, seed=SEED), world, 75)
    # The fleet is asked every 3 s, which is more than a tenth of any one of these times.
    for name in "seconds to flag nine tenths", "seconds to clear nine tenths":
        figures[f"mean {name}"] = np.mean([figures[f"{cut}: {name}"] for cut in CUTS])
    each = {"other pairs flagged": 0, "pairs left flagged": 0}
    each["events"] = ["cut-began", "cut-healed"]
    hold(
        figures,
        low={"mean seconds to flag nine tenths": 26, "mean seconds to clear nine tenths": 12},
        high={f"{cut}: cut pairs flagged": 1.0 for cut in CUTS},
        exact={f"{cut}: {name}": pin for cut in CUTS for name, pin in each.items()},
    )


def test_loss_and_a_shift_between_two_regions():
    world = synthetic_world(100, seed=2)
    figures = runs.loss_and_shift(runs.started(world, 120, seed=SEED), world, 150)
    # The server looks every 3.5 s, which is more than a tenth of either of these times.
    shift_s = figures["shift begins: seconds"], figures["shift ends: seconds"]
    hold(
        figures | {"shift: mean seconds": np.mean(shift_s)},
        low={"loss begins: seconds": 86.5, "loss ends: seconds": 73, "shift: mean seconds": 24.75},
        exact={
            "loss begins: events": ["loss-began"],
            "loss ends: events": ["loss-ended"],
            "shift begins: events": ["rtt-shifted"],
            "shift ends: events": ["rtt-shifted"],
        },
    )


def test_a_little_loss_everywhere_is_no_event():
    world = replace(synthetic_world(48, seed=5), loss=0.02)
    hold(runs.resting(runs.started(world, 0, seed=SEED), 900), exact={"events": 0})

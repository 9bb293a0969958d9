import pytest

from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import synthetic_world


@pytest.fixture(scope="session")
def positions():
    """What 45 hosts published. The last 13 are not landmarks."""
    fleet = VirtualFleet(synthetic_world(45, seed=3), sweep=0.0)
    fleet.start(*range(45))
    fleet.run(560)
    return [fleet.published[host] for host in range(45)]

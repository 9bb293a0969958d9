import os
import signal
from contextlib import suppress

import pytest
from hypothesis import settings

# Small matrices are slower with BLAS threads, most of all beside the processes that tests start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell's background job ignores SIGINT, as would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Every property test draws the same examples in every run.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# Hypothesis also draws the literals of whatever modules are loaded, which a seed does not fix: they
# depend on which tests ran before. It has no setting for that. Should this private hook go, the
# tests still run, only with examples that vary a little.
with suppress(ImportError, AttributeError):
    from hypothesis.internal.conjecture import providers

    _NO_LITERALS = providers._local_constants
    providers._get_local_constants = lambda: _NO_LITERALS


@pytest.fixture(scope="session")
def positions():
    """What 45 hosts of a synthetic world published. The last 13 are not landmarks."""
    from ncsd.simulation.virtual import VirtualFleet
    from ncsd.simulation.worlds import synthetic_world

    fleet = VirtualFleet(synthetic_world(45, seed=3), sweep=0.0)
    fleet.start(*range(45))
    fleet.run(560)
    return [fleet.published[host] for host in range(45)]

"""Programs that run against any version of ncsd, so they import only its public names."""

import os

import ncsd

assert ncsd.__version__ == os.environ["EXPECTED_NCSD"], f"imported the wrong {ncsd.__file__}"

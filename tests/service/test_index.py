"""Finding the nearest of very many hosts."""

import numpy as np
import pytest

from ncsd.service.index import _least


@pytest.mark.parametrize(("size", "eligible"), [(96, 96), (50_000, 50_000), (50_000, 96)])
def test_the_least_values_are_those_that_a_sort_finds(size, eligible):
    values = np.random.default_rng(0).permutation(size).astype(np.float32)
    values[values >= eligible] = np.inf
    assert _least(values, 96).tolist() == values.argsort()[:96].tolist()

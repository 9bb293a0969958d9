import functools

import pytest

from tests.release.trees import RELEASES, unpack


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    return functools.cache(lambda version: unpack(version, tmp_path_factory.mktemp("release")))


@pytest.fixture(params=RELEASES)
def release(request, unpacked):
    return unpacked(request.param)

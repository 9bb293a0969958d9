import pytest

from tests.records import positions
from tests.redis_server import RedisServer


@pytest.fixture
def redis_server():
    positions()  # takes seconds at first, which in a server's loop would make Redis seem down
    with RedisServer() as server:
        yield server

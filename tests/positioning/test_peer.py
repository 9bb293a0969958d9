import numpy as np
import pytest

from ncsd.positioning.host.peer import Peer


def after(samples):
    peer = Peer("random")
    for _ in range(10):
        peer.record(10.0)
    peer.mark_published()
    return peer, [peer.record(sample) for sample in samples]


@pytest.mark.parametrize(
    ("samples", "rtt_ms", "news"),
    [
        ([900], 10, False),
        ([0.1, 10], 10, False),
        ([60, 60, 60, 10], 10, False),
        ([60] * 4, 60, True),
        ([2] * 4, 2, True),
        ([60, None, 60, 60, 60], 60, True),
        ([10.5] * 10, 10.5, False),
        ([None] * 5, 10, False),
        ([None] * 6, None, True),
        ([None] * 6 + [30] * 4, 30, True),
    ],
)
def test_what_a_link_makes_of_its_samples(samples, rtt_ms, news):
    peer, _ = after(samples)
    assert (peer.link("a").rtt_ms, peer.news) == (rtt_ms, news)


def test_a_link_reports_its_spread_and_loss():
    peer, _ = after([10.5, None, 9.5, None, 10, 10])
    assert peer.link("a") == ("a", 10, 9.5, 10.5, 2 / 16)


def test_heavy_jitter_is_not_taken_for_shifts():
    samples = 10 + np.random.default_rng(0).exponential(3, 5000)
    _, shifts = after(samples.tolist())
    assert sum(shifts[20:]) <= 3

import struct
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ncsd import InputError
from ncsd.positioning import Position, predict, predict_matrix
from ncsd.positioning.model import position as position_module
from ncsd.positioning.model import prediction

MODELS = ["auto", "refined", "rnc"]


def written(*, epoch=7, x=0.0, height=1.0, vector=2.0, errors=(0.1, 0.2, 0.3, 0.4), knot=None):
    """Format 1, built from its documentation alone."""
    numbers = [x, 0, 0, 0, 0, height, 0, 0, *[vector] * 16, *errors]
    head = struct.pack("<BBBQ28f", 1, bool(knot), 0, epoch, *numbers)
    return head + (struct.pack("<8h", *(round(2048 * n) for n in knot)) if knot else b"")


def test_format_1_keeps_its_meaning():
    a, b = Position.from_bytes(written()), Position.from_bytes(written(x=30))
    assert (b.epoch, b.height_ms, b.point_ms[0], b.outgoing @ a.incoming) == (7, 1, 30, 32)
    assert predict(a, b)[:3] == pytest.approx((32, 32 / np.exp(0.2), 32 * np.exp(0.2)))
    assert predict(a, b, "rnc")[:3] == pytest.approx((32, 32 / np.exp(0.4), 32 * np.exp(0.4)))
    detour = written(knot=[1.8 * 30 / 32, 0, 0, 0, 0, 0.72 * np.log(32), 0.5, 0.2])
    assert predict(Position.from_bytes(detour), b).rtt_ms == pytest.approx(52.3, rel=0.01)


def test_auto_takes_the_model_with_the_lower_left_out_error():
    usual, odd = (Position.from_bytes(written(errors=(e, 0.2, 0.1, 0.2))) for e in (0.05, 0.5))
    assert [predict(p, p).model for p in (usual, odd)] == ["refined", "rnc"]
    assert predict_matrix([usual, odd], [usual, odd]).rtt_ms.diagonal() == pytest.approx([2, 32])


def test_shared_tables_change_no_position_and_are_let_go(positions, monkeypatch):
    monkeypatch.setattr(position_module, "_shared", None)
    position_module.share_tables()
    sent = [written(), *(position.to_bytes() for position in positions)]
    first, second = ([Position.from_bytes(data) for data in sent] for _ in range(2))
    assert [position.to_bytes() for position in second] == sent
    assert all(a._table is b._table for a, b in zip(first, second, strict=True))
    table = weakref.ref(first[1]._table)
    del first, second
    assert table() is None


def test_bytes_round_trip(positions):
    for position in positions:
        data = position.to_bytes()
        assert len(data) <= 1787
        assert Position.from_bytes(data).to_bytes() == data
        assert Position.from_bytes(data) == position
    assert len(set(positions)) == len(positions)


def test_a_position_cannot_be_changed(positions):
    with pytest.raises(ValueError, match="read-only"):
        positions[0].point_ms[0] = 1


@pytest.mark.parametrize(
    "data",
    [
        b"",
        written()[:-1],
        written() + b"\0",
        b"\2" + written()[1:],
        written(epoch=0),
        written(epoch=2**53 + 1),
        written(x=np.nan),
        written(x=1e7),
        written(height=0),
        written(vector=-1),
        written(errors=(np.inf, 0, 0, 0)),
    ],
    ids=range(11),
)
def test_bad_bytes_are_refused(data):
    with pytest.raises(InputError):
        Position.from_bytes(data)


@pytest.mark.filterwarnings("error")
@given(st.lists(st.tuples(st.integers(11, 1200), st.binary(min_size=1, max_size=200)), max_size=6))
def test_whatever_is_accepted_predicts_a_sound_rtt(positions, edits):
    data = bytearray(positions[40].to_bytes())
    for at, junk in edits:
        data[at : at + len(junk)] = junk
    try:
        bent = Position.from_bytes(bytes(data))
    except InputError:
        return
    for model in MODELS:
        for pair in [(bent, bent), (bent, positions[0])]:
            rtt, low, high, _ = predict(*pair, model)
            assert 0 < low <= rtt <= high < np.inf


@pytest.mark.filterwarnings("error")
@given(st.integers(-32768, 32767), st.integers(-32768, 32767), st.floats(2.5e-7, 1e6))
def test_extreme_knots_predict_a_sound_rtt(weight, width, height):
    at_itself = [0, 0, 0, 0, 0, 0.72 * np.log(2 * height), weight / 2048, width / 2048]
    position = Position.from_bytes(written(height=height, knot=at_itself))
    rtt, low, high, _ = predict(position, position)
    assert 0 < low <= rtt <= high < np.inf


@pytest.mark.parametrize("model", MODELS)
def test_a_matrix_has_the_same_numbers_as_single_pairs(positions, model):
    for sources, targets in [(positions[:9], positions[5:]), (positions, positions)]:
        single = [[predict(a, b, model)[:3] for b in targets] for a in sources]
        matrix = np.dstack(predict_matrix(sources, targets, model))
        assert_allclose(matrix, single, rtol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_rtts_in_tiles_are_those_of_the_matrix(positions, model, monkeypatch):
    monkeypatch.setattr(prediction, "_TILE", 8)
    hosts = [Position.from_bytes(written()), *positions]
    for columns in 1, 19, len(hosts):
        whole_ms = predict_matrix(hosts, hosts[:columns], model).rtt_ms
        assert_allclose(prediction.predict_rtts(hosts, columns, model), whole_ms, rtol=3e-4)


def test_other_epochs_are_not_comparable(positions):
    stranger = Position.from_bytes(written())
    assert predict(positions[0], stranger) is None
    found = predict_matrix([positions[0]], [stranger, positions[1]])
    assert [np.isnan(part).tolist() for part in found] == [[[True, False]]] * 3
    assert predict_matrix([], positions).rtt_ms.shape == (0, 45)


def test_an_unknown_model_is_refused(positions):
    with pytest.raises(InputError, match="vivaldi"):
        predict(*positions[:2], "vivaldi")
    with pytest.raises(InputError, match="vivaldi"):
        predict_matrix(positions, positions, "vivaldi")

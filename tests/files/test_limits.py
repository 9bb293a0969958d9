import gzip
import io
import zipfile

import numpy as np
import pytest
from numpy.lib import format as npy

from ncsd import InputError
from ncsd.files import limits, read_latency, read_table


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="too large: the limit is 1,024 MiB"):
        read_table(tmp_path / "a.csv")


def test_bombs_are_refused_before_they_are_parsed(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1 << 20)
    # The last gzip member is tiny, so the file's trailer states a harmless size.
    bomb = saved(gzip.compress(b"1,x\n" * 300_000) + gzip.compress(b"1,2\n"))
    np.savez_compressed(tmp_path / "a.npz", a=np.zeros((400, 400)))
    for path in (bomb, tmp_path / "a.npz"):
        with pytest.raises(InputError, match="unpacked, is too large"):
            read_table(path)


@pytest.mark.parametrize(("side", "message"), [(10**6, "too large"), (10**4, "cut short")])
def test_an_array_header_is_not_trusted(saved, side, message):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
    npy.write_array_header_1_0(header, claim)
    with pytest.raises(InputError, match=message):
        read_table(saved(header.getvalue()))


@pytest.mark.parametrize(
    ("limit", "text"),
    [
        ("MAX_VALUES", "0,1,1,1\n" * 4),
        ("MAX_LINES", "0,1\n1,0" + "\n" * 20),
        ("MAX_LINE_CHARACTERS", "0,1.0000000001\n1,0\n"),
        ("MAX_JSON_BYTES", '{"a": {"b": 1}}'),
        ("MAX_HOSTS", "from,to,rtt\n" + "".join(f"a,h{i},1\n" for i in range(10))),
    ],
)
def test_each_limit_holds(saved, monkeypatch, limit, text):
    assert read_latency(saved(text)).rtt_ms[0, 1] == pytest.approx(1)
    monkeypatch.setattr(limits, limit, 10)
    with pytest.raises(InputError, match="too large"):
        read_latency(saved(text))


def test_what_is_no_table_of_numbers_is_named(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    np.save(tmp_path / "complex.npy", np.eye(2) * 1j)
    np.savez(tmp_path / "cut.npz", a=np.eye(9))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "cut.npz").read_bytes()[:300])
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "")
    for name, message in {
        "objects.npy": "pickled",
        "complex.npy": "real numbers are needed",
        "cut.npz": "damaged or cut short",
        "book.xlsx": "damaged workbook",
        "absent.csv": "No such file",
        ".": "Is a directory",
    }.items():
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / name)


def test_damage_to_an_array_header_in_an_archive_is_noticed(tmp_path):
    np.savez(path := tmp_path / "a.npz", values=np.ones((900, 2)))
    path.write_bytes(path.read_bytes().replace(b"(900, 2)", b"(100, 2)"))  # one bit
    with pytest.raises(InputError, match="damaged"):
        read_table(path)

"""A small workbook, XML or MATLAB file cannot ask for unbounded work."""

import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io

from ncsd import InputError
from ncsd.files import limits, read_latency, read_table


def workbook(path, rows, prologue=""):
    openpyxl.Workbook().save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["xl/worksheets/sheet1.xml"] = (
        f'{prologue}<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
        f"<sheetData>{rows}</sheetData></worksheet>"
    )
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_a_sheet_is_not_searched_past_excels_last_row(tmp_path):
    path = workbook(tmp_path / "in.xlsx", '<row r="1100000"><c><v>1</v></c></row>')
    with pytest.raises(InputError, match="1,048,576 rows"):
        read_table(path)


def test_blank_cells_far_to_the_right_count(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SHEET_CELLS", 100_000)
    rows = "".join(f'<row><c><v>1</v></c><c r="XFD{row}"/></row>' for row in range(1, 10))
    with pytest.raises(InputError, match="100,000 cells"):
        read_table(workbook(tmp_path / "in.xlsx", rows))


def test_a_workbook_may_not_define_entities(tmp_path):
    prologue = '<!DOCTYPE worksheet [<!ENTITY one "1">]>'
    with pytest.raises(InputError, match="entities"):
        read_table(workbook(tmp_path / "in.xlsx", "<row><c><v>&one;</v></c></row>", prologue))


def test_xml_tags_and_the_table_that_they_make_are_limited(saved, monkeypatch):
    keys = "".join(f'<key id="k{at}" attr.name="k{at}"/>' for at in range(40))
    edges = '<edge source="a" target="b"/>' * 40
    path = saved(f"<graphml>{keys}<graph>{edges}</graph></graphml>")
    monkeypatch.setattr(limits, "MAX_SHEET_CELLS", 1000)
    with pytest.raises(InputError, match="1,000 cells"):
        read_latency(path)
    monkeypatch.setattr(limits, "MAX_XML_TAGS", 50, raising=False)
    with pytest.raises(InputError, match="50 tags"):
        read_latency(path)


def test_a_matlab_cell_cannot_hide_what_it_unpacks_to(tmp_path, monkeypatch):
    names = np.empty(1, object)
    names[0] = np.zeros(30_000)
    scipy.io.savemat(tmp_path / "in.mat", {"rtt": np.eye(2), "names": names}, do_compression=True)
    assert read_table(tmp_path / "in.mat").values.shape == (2, 2)
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    with pytest.raises(InputError, match="unpacked, is too large"):
        read_table(tmp_path / "in.mat")

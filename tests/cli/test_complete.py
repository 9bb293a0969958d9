import json

import numpy as np
import pytest
import scipy.sparse

from ncsd.cli.analysis.complete_inputs import read_gapped
from ncsd.cli.analysis.options import ColumnFlags
from ncsd.files import read_table
from tests.solvers.low_rank_cases import error, hide, planted
from tests.support import call_ncsd

TRUTH, SAMPLE = planted(0, 20, 60, 2)


@pytest.fixture
def table(tmp_path):
    """As a spreadsheet saves it: names, blanks and CRLF."""
    lines = [",".join(["site", *(f"day {j}" for j in range(60))])]
    lines += [",".join([f"s{i}", *map(repr, row.tolist())]) for i, row in enumerate(SAMPLE)]
    (tmp_path / "in.csv").write_text("\r\n".join(lines).replace("nan", ""), encoding="utf-8-sig")
    return tmp_path / "in.csv"


@pytest.mark.parametrize("how", [[], ["--agents", 4], ["--method", "grouse"]])
def test_a_table_is_filled_and_keeps_its_names(table, how):
    out = table.with_name("out.csv")
    done = call_ncsd("complete", table, "--rank", 2, "--out", out, "--json", *how)
    assert json.loads(done.stdout).items() >= {"converged": True, "rank": 2, "rows": 20}.items()
    assert "warning" not in done.stderr
    filled = read_table(out)
    assert (filled.row_names[0], filled.column_names[-1]) == ("s0", "day 59")
    assert error(filled.values, TRUTH) < 1e-6


def test_a_short_run_and_an_empty_row_are_warned_of(tmp_path):
    np.save(tmp_path / "in.npy", np.vstack([SAMPLE, np.full(60, np.nan)]))
    flags = ["--rank", 2, "--out", "out.npy", "--max-iterations", 3]
    done = call_ncsd("complete", "in.npy", *flags, cwd=tmp_path)
    assert "not converged after 3 iterations" in done.stderr
    assert "60 entries stay missing" in done.stderr


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "text"])
def test_sparse_input_gives_factors(tmp_path, form):
    rows, columns = np.nonzero(~np.isnan(SAMPLE))
    file = tmp_path / ("in.csv" if form == "text" else "in.npz")
    if form == "text":
        lines = [f"{i},{j},{SAMPLE[i, j]}" for i, j in zip(rows, columns, strict=True)]
        file.write_text("\n".join(["row,column,value", *lines]))
    else:
        matrix = scipy.sparse.coo_array((SAMPLE[rows, columns], (rows, columns)))
        scipy.sparse.save_npz(file, matrix.asformat(form))
    call_ncsd("complete", file, "--sparse", "--rank", 2, "--out", tmp_path / "out.npz")
    factors = np.load(tmp_path / "out.npz")
    assert error(factors["left"] @ factors["right"].T, TRUTH) < 1e-6


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--rank", 21, "--out", "out.csv"], "rank must be from 1 to 20"),
        (["--rank", 2, "--agents", 61, "--out", "out.csv"], "1 to 60 agents"),
        (["--rank", 2, "--out", "nowhere/out.csv"], "no folder nowhere"),
        (["--method", "grouse", "--non-negative", "--out", "out.npz"], "holds factors"),
        (["--out", "out.csv", "--plot", "out.txt"], ".png"),
    ],
)
def test_bad_requests_name_their_cause(table, flags, cause):
    assert cause in call_ncsd("complete", table, *flags, code=1, cwd=table.parent).stderr
    assert not table.with_name("out.csv").exists()


@pytest.mark.parametrize("how", [[], ["--agents", 2], ["--method", "grouse"]])
def test_the_rank_is_chosen_scored_and_drawn(table, how):
    flags = ["--out", "out.npy", "--plot", "out.svg", "--json", *how]
    found = json.loads(call_ncsd("complete", table, *flags, cwd=table.parent).stdout)
    assert (found["rank"], found["rank_chosen"]) == (2, True)
    assert [each["rank"] for each in found["ranks_tried"]][:2] == [1, 2]
    assert found["held_out"]["error"] < 1e-4 < 0.9 < found["held_out"]["column_means_error"]
    assert "chose rank 2" in table.with_name("out.svg").read_text()


@pytest.mark.parametrize("method", ["sor", "grouse"])
def test_poor_and_negative_fills_are_warned_of(tmp_path, method):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "in.npy", hide(rng.exponential(size=(40, 30)), 0.6, rng))
    flags = ["--rank", 6, "--plain", "--fixed-rank", "--method", method, "--max-iterations", 3]
    done = call_ncsd("complete", "in.npy", "--out", "out.npy", *flags, cwd=tmp_path)
    assert "held-out entries, the error is" in done.stdout
    assert "not clearly better than each column's mean" in done.stderr
    assert f"{(np.load(tmp_path / 'out.npy') < 0).sum()} fills are negative" in done.stderr
    call_ncsd("complete", "in.npy", "--out", "out.npy", "--non-negative", *flags, cwd=tmp_path)
    assert np.load(tmp_path / "out.npy").min() == 0


@pytest.mark.parametrize(
    "text",
    [
        "userId,movieId,rating\n1,1,4\n1,2,\n2,1,3\n",
        "1\t1\t4\t88\n1\t2\t5\t99\n2\t1\t3\t77\n",
        "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 4\n",
        "".join(f"{i},{j},{j or ''}\n" for i in range(4) for j in range(4)),
    ],
)
def test_a_list_of_entries_is_not_taken_for_a_table_in_silence(tmp_path, capsys, text):
    (tmp_path / "in").write_text(text)
    read_gapped(str(tmp_path / "in"), ColumnFlags())
    assert "add --sparse" in capsys.readouterr().err

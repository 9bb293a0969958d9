import json

import numpy as np
import pytest

from ncsd import InputError
from ncsd.cli.analysis import regress_inputs as inputs
from ncsd.files import ColumnChoice, read_table
from tests.solvers.regress_cases import related
from tests.support import call_ncsd

FEATURES = "host,p,q\na,1,0\nb,0,1\nc,1,1\nd,2,5\n"
TARGETS = "host,s,t\nd,19,1\nc,13,\nb,11,1\na,12,1\n"  # s = 2p + q + 10


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_saved_weights_predict_new_rows_by_name(write, tmp_path):
    features, targets = write("a.csv", FEATURES), write("b.csv", TARGETS)
    model, out, plot = tmp_path / "model.npz", tmp_path / "out.csv", tmp_path / "fit.pdf"
    fitting = ["--features", features, "--targets", targets, "--mu", 1e-5, "--intercept"]
    call_ncsd("regress", *fitting, "--out", model, "--plot", plot)
    new = [
        "--features",
        write("new.csv", "host,q,p\nz,3,4\n"),
        "--targets",
        write("c.csv", "s\n20\n"),
    ]
    done = call_ncsd("regress", "--weights", model, *new, "--out", out, "--json")
    table = read_table(out)
    assert (table.row_names, table.column_names) == (("z",), ("s", "t"))
    assert table.values[0] == pytest.approx([21, 1], abs=1e-3)
    assert json.loads(done.stdout)["rms_error"] == pytest.approx(1, abs=1e-3)
    assert plot.read_bytes().startswith(b"%PDF")


def test_a_table_is_the_bare_matrix_and_a_short_run_says_so(tmp_path):
    features, targets = related(50, 6, 4, noise=0.01)
    data, out = tmp_path / "data.npz", tmp_path / "weights.npy"
    np.savez(data, X=features, Y=targets)
    flags = ["--features", data, "--targets", data, "--out", out, "--json"]
    assert json.loads(call_ncsd("regress", *flags).stdout)["validation_error"] < 0.02
    assert features @ np.load(out) == pytest.approx(targets, abs=0.05)
    done = call_ncsd("regress", *flags, "--mu", 1, "--method", "papg", "--max-iterations", 1)
    assert json.loads(done.stdout)["converged"] is False
    assert "did not converge" in done.stderr


@pytest.mark.parametrize("ending", [".csv", ".npy", ".npz"])
@pytest.mark.parametrize("names", [None, ("q", "p")])
def test_every_form_of_weights_reads_back(write, tmp_path, ending, names):
    path, features = tmp_path / f"w{ending}", write("a.csv", "q,p\n1,10\n")
    saved = inputs.Weights(np.array([[1.0, 2], [3, 4]]), np.array([0.5, 0]), names, names)
    inputs.write_weights(path, saved, 1.0)
    loaded = inputs.read_weights(path, intercept=True)
    assert inputs.predict(loaded, path, read_table(features), features).tolist() == [[31.5, 42]]


def test_version_1_opens_and_other_files_are_refused(tmp_path):
    path = tmp_path / "model.npz"
    first = {"format": "ncsd-regress", "version": 1, "mu": 2.0, "weights": [[1.0, 2.0]]}
    first |= {"intercepts": [3.0, 4.0], "features": ["p"], "targets": ["s", "t"]}
    np.savez(path, **first)
    model = inputs.read_weights(path, intercept=False)
    assert (model.features, model.targets, model.intercepts.tolist()) == (["p"], ["s", "t"], [3, 4])
    for change, message in (
        ({"version": 2}, "version 2.*upgrade"),
        ({"format": "other"}, "not written by"),
        ({"intercepts": [1.0]}, "damaged.*intercepts"),
        ({"weights": [[np.nan, 1.0]]}, "damaged.*weights"),
    ):
        np.savez(path, **(first | change))
        with pytest.raises(InputError, match=message):
            inputs.read_weights(path, intercept=False)


@pytest.mark.parametrize(
    ("features", "targets", "message"),
    [
        (FEATURES.replace("0,1", ",1"), TARGETS, "a.csv, line 3, column 2.*blank"),
        (FEATURES, TARGETS.replace("\nb", "\nx"), "a.csv, line 3.*'b' is not a row of .*b.csv"),
        (FEATURES, TARGETS + "e,1,1\n", "b.csv, line 6.*'e' is not a row of"),
        (FEATURES, "1\n2\n", "b.csv has 2 rows, but .*a.csv has 4"),
        (FEATURES.replace("p,q", "p,r"), TARGETS, "a.csv, header, column 3: 'r' is not a feature"),
        ("p\n1\n2\n3\n4\n", TARGETS, "a.csv has no column for q"),
    ],
)
def test_errors_name_the_file_and_the_place(write, features, targets, message):
    a, b = write("a.csv", features), write("b.csv", targets)

    def read_all():
        table, _ = inputs.read_samples(a, b, ColumnChoice(), None)
        inputs.predict(inputs.Weights(np.eye(2), None, ["p", "q"], None), "w", table, a)

    with pytest.raises(InputError, match=message):
        read_all()


def test_one_file_holds_both_and_each_target_is_scored(write, tmp_path):
    rng = np.random.default_rng(0)
    p, q, noise = rng.normal(size=(3, 60)) * [[1e4], [1e-3], [1]]
    rows = zip(p, p / 1e4 + q * 1e3 + 5, q, noise, strict=True)
    data = write("a.csv", "p,s,q,t,note\n" + "".join(f"{a},{b},{c},{d},x\n" for a, b, c, d in rows))
    flags = ["--features", data, "--target-columns", "s,t", "--skip-columns", "note", "--json"]
    done = call_ncsd("regress", *flags, "--standardise", "--out", tmp_path / "w.csv")
    scores = json.loads(done.stdout)["r_squared"]
    assert scores["s"] > 0.9
    assert scores["t"] < 0.05
    assert read_table(tmp_path / "w.csv").row_names == ("p", "q", "(intercept)")
    done = call_ncsd(
        "regress", *flags, "--weights", tmp_path / "w.csv", "--out", tmp_path / "o.csv"
    )
    assert json.loads(done.stdout)["r_squared"]["s"] > 0.9


@pytest.mark.parametrize("key", ["customerId", "Kunde"])
def test_rows_are_paired_by_their_ids(write, key):
    a, b = (
        write("a.csv", f"p,{key}\n.1,7\n.2,3\n.3,9\n"),
        write("b.csv", f"{key},s\n9,3\n7,1\n3,2\n"),
    )
    features, targets = inputs.read_samples(a, b, ColumnChoice(), None)
    assert (features.column_names, targets.values.tolist()) == (("p",), [[1], [2], [3]])


def test_a_target_that_is_a_feature_is_warned_of(write, capsys):
    inputs.read_samples(
        write("a.csv", FEATURES),
        write("b.csv", FEATURES.replace("p", "s").replace("5", "6")),
        ColumnChoice(),
        None,
    )
    assert "the target(s) s are also features" in capsys.readouterr().err

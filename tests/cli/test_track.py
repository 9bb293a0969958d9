import json
import signal
import subprocess

import numpy as np

from ncsd.solvers.grouse import Tracker
from tests.solvers.low_rank_cases import subspace, vectors
from tests.support import NCSD, call_ncsd, run_ncsd

RNG = np.random.default_rng(0)
ROWS = np.vstack([vectors(RNG, subspace(RNG, 30, 2), 300, 0.6) for _ in range(2)])


def line(row):
    return ",".join(map(repr, row.tolist())).replace("nan", "") + "\n"


def test_a_file_is_filled_and_its_change_reported(tmp_path):
    (tmp_path / "in.csv").write_text("".join(map(line, ROWS)))
    done = call_ncsd("track", "in.csv", "--rank", 2, "--out", "out.npy", "--json", cwd=tmp_path)
    summary, tracker = json.loads(done.stdout), Tracker(30, 2)
    assert (summary["vectors"], summary["changes"]) == (600, 1)
    assert 300 < summary["changed_at"][0] <= 320
    assert np.allclose(np.load(tmp_path / "out.npy"), [tracker.update(row).filled for row in ROWS])


def test_a_pipe_is_answered_line_by_line_and_a_signal_keeps_the_state(tmp_path):
    flags = ["--rank", "2", "--out", "-", "--state", str(tmp_path / "state.npz")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([*NCSD, "track", "-", *flags], **pipes) as process:
        for row in ROWS[:250]:
            process.stdin.write(line(row))
            assert np.isfinite(np.array(process.stdout.readline().split(","), float)).all()
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0

    whole = Tracker(30, 2)
    expected = [whole.update(row).filled for row in ROWS[:260]][250:]
    resumed = run_ncsd("track", "-", *flags, input="".join(map(line, ROWS[250:260])))
    assert np.allclose(np.loadtxt(resumed.stdout.splitlines(), delimiter=","), expected)
    other = run_ncsd("track", "-", *flags, "--rank", 3, input=line(ROWS[0]), code=1)
    assert "has the rank 2, and this run has 3" in other.stderr


def test_a_bad_row_is_named_and_the_old_output_kept(tmp_path):
    (tmp_path / "in.csv").write_text("1,2,3\n" * 50 + "1,two,3\n")
    (tmp_path / "out.csv").write_text("old")
    done = call_ncsd("track", "in.csv", "--rank", 1, "--out", "out.csv", code=1, cwd=tmp_path)
    assert "line 51" in done.stderr
    assert (tmp_path / "out.csv").read_text() == "old"


def test_the_rank_is_chosen_scored_drawn_and_kept(tmp_path):
    np.save(tmp_path / "in.npy", ROWS[:300])
    flags = ["in.npy", "--out", "out.npy", "--state", "state.npz", "--json"]
    found = json.loads(call_ncsd("track", *flags, "--plot", "out.svg", cwd=tmp_path).stdout)
    assert (found["rank"], found["rank_chosen"], found["blended"]) == (2, True, False)
    assert found["held_out"]["error"] < 0.3 < 0.9 < found["held_out"]["column_means_error"]
    assert "chose rank 2" in (tmp_path / "out.svg").read_text()
    again = json.loads(call_ncsd("track", *flags, "--non-negative", cwd=tmp_path).stdout)
    assert (again["rank"], again["rank_chosen"]) == (2, False)
    assert np.load(tmp_path / "out.npy")[np.isnan(ROWS[:300])].min() == 0


def test_a_pipe_of_noise_is_told_that_means_would_do():
    rows = "".join(map(line, np.random.default_rng(0).normal(5, 1, (100, 10))))
    done = run_ncsd("track", "-", "--rank", 2, "--out", "-", input=rows)
    assert len(done.stdout.splitlines()) == 100
    assert "not clearly better than each column's mean" in done.stderr

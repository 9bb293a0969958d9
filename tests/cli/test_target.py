"""Targets in the settings file, in the evaluator and in a simulation."""

import json

import numpy as np
import pytest

from ncsd import InputError
from ncsd.cli.app import build
from ncsd.cli.commands.server import _read_targets
from ncsd.simulation.worlds import synthetic_world
from tests.support import run_ncsd


def params(*words, arguments):
    command, context = build(), None
    for word in words:
        context = command.context_class(command, parent=context)
        command = command.commands[word]
    return command.make_context(words[-1], list(map(str, arguments)), context).params


def test_a_nested_command_reads_variables_and_each_level_of_the_file(tmp_path, monkeypatch):
    (config := tmp_path / "c.toml").write_text(
        'json = true\nttl = 1\n[target]\nurl = "127.0.0.1:1"\n[target.add]\nttl = 5\n'
    )
    monkeypatch.setenv("NCSD_PROBE", "stamp")
    given = params("target", "add", arguments=["a", "b", "--config", config])
    assert (given["as_json"], list(given["url"]), given["ttl"]) == (True, ["127.0.0.1:1"], 5)
    assert given["probe"] == "stamp"
    config.write_text("[target.list]\nttl = 5")
    with pytest.raises(InputError, match=r"unknown \[target.list\] setting 'ttl'"):
        params("target", "list", arguments=["--config", config])


def test_a_servers_file_holds_targets_as_tables(tmp_path):
    (config := tmp_path / "c.toml").write_text(
        '[[server.target]]\nname = "a=b c"\naddress = "db:5432"\ntags = ["role=db"]\n'
    )
    texts = params("server", arguments=["--config", config])["target"]
    found = _read_targets([*texts, "gw=fd77::1"])
    assert (found["a=b c"].tags, found["gw"].address) == (("role=db",), "fd77::1")
    for bad in "db", '{"name": "a"}', '{"name": "a", "address": "b", "tag": []}', "{":
        with pytest.raises(InputError, match="--target"):
            _read_targets([bad])


def test_the_evaluator_scores_only_what_nodes_never_probed_of_targets(tmp_path):
    np.save(file := tmp_path / "m.npy", true_ms := synthetic_world(60, seed=1).rtt_ms)
    arguments = "evaluate", file, "--targets", 0.1, "--json", "--save", tmp_path / "out.npz"
    told, saved = json.loads(run_ncsd(*arguments).stdout), np.load(tmp_path / "out.npz")
    target, probed = saved["target"], saved["probed"]
    assert (target.sum(), probed[target].sum()) == (6, 0)
    assert probed[:, target].sum(axis=0).tolist() == [32] * 6
    scored = np.outer(~target, target) & ~probed
    errors = np.abs(saved["predicted"][scored] / true_ms[scored] - 1)
    assert told["median_error"] == pytest.approx(np.median(errors), abs=1e-4)
    assert told["median_error"] < 0.15


@pytest.mark.slow
def test_a_simulation_positions_its_targets():
    flags = "--nodes", 8, "--targets", 0.25, "--lease", 2, "--listen", "127.0.0.1:0"
    told = json.loads(run_ncsd("simulate", *flags, "--duration", 10, "--json").stdout)
    assert (told["nodes"], told["targets"]["count"], told["positioned"]) == (6, 2, 8)
    assert not told["targets"].get("pairs")  # every node probes both, so no pair is held out

"""What ``--help`` shows, and what a malformed command line is told."""

import re
import shlex

import pytest

from ncsd.cli.app import build
from ncsd.cli.settings import leaves
from tests.support import run_ncsd

COMMANDS = [" ".join(words) for words in leaves(build())]


@pytest.fixture
def help_of(capsys, monkeypatch):
    def show(*command, columns=80):
        monkeypatch.setenv("COLUMNS", str(columns))
        assert build()([*" ".join(command).split(), "--help"], "ncsd", standalone_mode=False) == 0
        return capsys.readouterr().out

    return show


def parse(name, *arguments):
    return leaves(build())[tuple(name.split())].make_context(name, list(arguments)).params


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_shown_once_and_only_a_switch_has_no_value(name, help_of):
    shown = help_of(name)
    for option in leaves(build())[tuple(name.split())].params:
        if option.param_type_name == "option":
            last = (option.opts + option.secondary_opts)[-1]
            (value,) = re.findall(rf"(?m)^  (?:-\S+,? (?:/ )?)?{last}(?: (\S+)|  |$)", shown)
            assert re.fullmatch(
                "" if option.is_flag else r"[A-Z:,@\[\]-]+|[a-z-]+(\|[a-z-]+)+", value
            )
    assert shown.count("NCSD_") == 1
    assert not re.search(r"<\w|[{}]", shown)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_example_parses(name, help_of):
    start, _, arguments = help_of(name).partition("\nExample:\n")[2].partition(f" {name} ")
    assert start.strip() == "ncsd"
    assert parse(name, *shlex.split(arguments))


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_the_text_follows_the_terminal(command, help_of):
    narrow, wide = (help_of(*command, columns=n).splitlines() for n in (80, 120))
    assert max(map(len, narrow)) <= 80 < max(map(len, wide)) <= 120


def test_flags_and_commands_stand_under_headings(help_of):
    assert re.search(r"\nRun a fleet:\n  server .*\n  node ", help_of(columns=120))
    shown = help_of("node", columns=120)
    assert re.search(r"\nLogs:\n  --log-format text\|json .*\[default: text\]\n", shown)
    assert re.search(r"\nOptions:\n  --server URL .*\[required\]\n", shown)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["server", "--insecure", "true"], "--insecure takes no value"),
        (["server", "--insecure", "False", "--lease", "3"], "--insecure takes no value"),
        (["server", "--insecure=true"], "'--insecure' does not take a value"),
        (["server", "--no-insecure"], "No such option"),
        (["nearest", "--json", "true", "web"], "--json takes no value"),
        (["nearest", "web", "-k", "1", "db"], "Unexpected argument 'db'"),
    ],
)
def test_a_stray_word_is_explained(arguments, cause):
    assert cause in run_ncsd(*arguments, code=2).stderr


@pytest.mark.parametrize(
    ("command", "wanted"),
    [("nearest", "A: a host's name."), ("target add db", "ADDRESS: its host name or IP address")],
)
def test_a_missing_argument_is_named_as_in_the_help(command, wanted, capsys):
    with pytest.raises(SystemExit, match="2"):
        build()(command.split(), "ncsd")
    assert f"Missing argument {wanted}" in capsys.readouterr().err


def test_a_host_may_be_named_like_a_switchs_value():
    given = parse("rtt", "--json", "true", "1")
    assert (given["as_json"], given["a"], given["b"]) == (True, "true", "1")


def test_a_bad_value_names_its_variable():
    assert "NCSD_RATE_LIMIT" in run_ncsd("server", code=2, env={"NCSD_RATE_LIMIT": "x"}).stderr


@pytest.mark.parametrize("source", ["variable", "file"])
def test_a_shared_switch_can_be_set_without_its_flag(source, tmp_path):
    (config := tmp_path / "c.toml").write_text("[server]\ninsecure = true" * (source == "file"))
    env = {"NCSD_INSECURE": "true"} if source == "variable" else {}
    done = run_ncsd("server", "--config", config, "--token-file", "t", code=1, env=env)
    assert "--token-file or --insecure, not both" in done.stderr

"""Assembles the commands, and turns their errors into one line and an exit code."""

import importlib
import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer
from typer.core import TyperGroup

from ncsd import NcsdError, __version__
from ncsd.cli.flags import Command, Root
from ncsd.cli.settings import finish_flags, with_shared_flags
from ncsd.cli.terminal import printable, show_file_notes

# Each command, under its heading, with the arguments of its example.
_COMMANDS: dict[str, dict[str, str | dict[str, str]]] = {
    "Run a fleet": {
        "server": "--listen 0.0.0.0:7400 --token-file fleet.token",
        "node": "--server http://127.0.0.1:7400 --name web --tag role=web",
        "backup": "--state-dir /var/lib/ncsd --out fleet.sqlite",
        "target": {
            "add": "db db.example.org:5432 --tag role=db --token-file fleet.token",
            "list": "--json",
            "remove": "db --token-file fleet.token",
        },
    },
    "Ask a fleet": {
        "rtt": "web db",
        "nearest": "web -k 3 --tag role=db",
        "hosts": "--tag role=db",
        "status": "--url http://127.0.0.1:7401",
        "place": "-k 3 --tag role=db --for role=web --spread zone",
        "detour": "web db",
        "summary": "--by zone",
        "events": "--follow",
        "export": "--out fleet.csv",
    },
    "Try it on one machine": {
        "simulate": "--nodes 50 --loss 0.05 --duration 60",
        "evaluate": "fleet.csv --model auto,vivaldi",
    },
    "Analyse measurements": {
        "complete": "gaps.csv --out filled.csv",
        "track": "readings.csv --out filled.csv",
        "traffic": "--routing links.csv --both-ways --loads loads.csv --out tm.csv",
        "locate": "--ranges ranges.csv --anchors anchors.csv --out places.csv",
        "regress": "--features a.csv --targets b.csv --out model.npz",
    },
}
_EXTRAS = {"clarabel": "locate", "matplotlib": "plot", "redis": "redis"}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ncsd {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The round-trip time between any two hosts, for about one probe a second from each."""


def build(only: str | None = None) -> TyperGroup:
    """The whole command tree, or just one command's part, which is quicker and smaller."""
    known = any(only in examples for examples in _COMMANDS.values())
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(
        cls=Root,
        no_args_is_help=True,
        epilog="'ncsd COMMAND --help' shows a command's flags and an example.",
        context_settings={"max_content_width": sys.maxsize, "help_option_names": ["--help", "-h"]},
    )(_root)
    for heading, examples in _COMMANDS.items():
        for name, arguments in examples.items():
            if known and name != only:
                continue
            module = importlib.import_module(f"ncsd.cli.commands.{name}")
            if isinstance(arguments, str):
                _add(app, name, module.command, heading, f"ncsd {name} {arguments}")
                continue
            inner = typer.Typer(rich_markup_mode=None)
            for verb, rest in arguments.items():
                _add(inner, verb, module.COMMANDS[verb], "Commands", f"ncsd {name} {verb} {rest}")
            app.add_typer(
                inner,
                name=name,
                cls=Root,
                help=module.HELP,
                rich_help_panel=heading,
                no_args_is_help=True,
                epilog=f"'ncsd {name} COMMAND --help' shows a command's flags and an example.",
            )
    group = typer.main.get_group(app)
    finish_flags(group)
    return group


def _add(
    app: typer.Typer, name: str, command: Callable[..., None], heading: str, example: str
) -> None:
    app.command(name, cls=Command, rich_help_panel=heading, epilog=example)(
        with_shared_flags(command, build)
    )


def main() -> None:
    """Run the command named in ``sys.argv``, and exit."""
    try:
        _run()
    except NcsdError as error:
        _fail(str(error))
    except ModuleNotFoundError as error:
        extra = _EXTRAS.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        _fail(f"this needs the '{extra}' extra: in ncsd's checkout, run pip install '.[{extra}]'")
    except MemoryError:
        _fail("the input does not fit in this machine's memory")
    except BrokenPipeError:
        _discard_output()
        sys.exit(1)
    except OSError as error:
        _discard_output()
        _fail(": ".join(map(str, filter(None, (error.filename, error.strerror or error)))))


def _run() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale lacks
    show_file_notes()
    try:
        build(*sys.argv[1:2])(prog_name="ncsd")
    finally:
        if sys.stdout:
            sys.stdout.flush()  # at exit, a failure could no longer be caught


def _discard_output() -> None:
    """Without this, Python reports a failed write again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _fail(message: str) -> None:
    print(f"ncsd: {printable(message)}", file=sys.stderr)
    sys.exit(1)

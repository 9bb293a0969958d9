"""Assembles the commands, and turns their errors into one line and an exit code."""

import importlib
import io
import os
import pkgutil
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer.core import TyperGroup

from ncsd import NcsdError, __version__
from ncsd.cli._settings import add_settings_sources
from ncsd.cli._terminal import printable

_PANELS = {
    "Run a fleet": ("server", "node"),
    "Ask a fleet": ("rtt", "nearest", "hosts", "status", "export"),
    "Try it on one machine": ("simulate", "evaluate"),
    "Analyse measurements": ("complete", "track", "traffic", "locate", "regress"),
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
    """The round-trip time between any two hosts, while each probes only about 32 others."""


def build() -> TyperGroup:
    """The whole command tree."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    present = {module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])}
    for panel, names in _PANELS.items():
        for name in names:
            if name in present:
                module = importlib.import_module(f"ncsd.cli.{name}")
                app.command(name, rich_help_panel=panel)(module.command)
    group = typer.main.get_group(app)
    add_settings_sources(group)
    return group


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
    try:
        build()(prog_name="ncsd")
    finally:
        if sys.stdout:
            sys.stdout.flush()  # at exit, a failure could no longer be caught


def _discard_output() -> None:
    """Without this, Python reports a failed write again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _fail(message: str) -> None:
    print(f"ncsd: {printable(message)}", file=sys.stderr)
    sys.exit(1)

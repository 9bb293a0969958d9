"""How a flag is described, and how ``--help`` lays flags and commands out under headings."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

ARGUMENTS = "ncsd.arguments"  # where a context's ``meta`` keeps the command line
_TERM_COLUMNS = 24
_METAVARS = {"path": "FILE", "int": "N", "int range": "N", "float": "NUMBER"}
_BOOLEANS = {"true", "false", "yes", "no", "on", "off", "1", "0"}
_SOURCES = (
    "Each flag can also be a variable (--some-flag is NCSD_SOME_FLAG) or a key in the --config "
    "file. A flag beats a variable, which beats the file."
)


def option(text: str, metavar: str | None = None, default: str = "", **rest: Any) -> Any:
    """A flag named after its parameter. ``default`` says in words what its absence means."""
    text += f"  [default: {default}]" if default else ""
    return typer.Option(help=text, metavar=metavar, **rest)


def under(heading: str) -> Callable[..., Any]:
    """An ``option`` whose flags stand under this heading."""
    return partial(option, rich_help_panel=heading)


class Command(TyperCommand):
    """Typer's plain help, with the headings that only its boxed help has."""

    allow_extra_args = True  # so that parse_args can say why there are some

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[ARGUMENTS] = args.copy()
        try:
            extra = super().parse_args(ctx, args.copy())
        except typer.BadParameter as error:
            param: Any = error.param
            if param and param.param_type_name == "argument" and not error.message:
                wanted = param.help[0].lower() + param.help[1:]
                ctx.fail(f"Missing argument {param.name.upper()}: {wanted}")
            raise
        if extra:
            switches = {flag for p in self.params if getattr(p, "is_flag", 0) for flag in p.opts}
            for flag, word in pairwise(args):
                if flag in switches and word.lower() in _BOOLEANS:
                    ctx.fail(f"{flag} takes no value: give it alone for yes, or leave it out.")
            ctx.fail(f"Unexpected argument {extra[0]!r}.")
        return extra

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [piece.strip("{}").upper() for piece in super().collect_usage_pieces(ctx)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list, Arguments=[], Options=[])
        param: Any
        for param in self.get_params(ctx):
            param.show_envvar = False  # but an error about its value still names the variable
            term, text = param.get_help_record(ctx)
            name = param.name.upper()
            if param.param_type_name == "argument":
                sections["Arguments"].append((name, param.help))
            else:
                flags, _, kind = term.removesuffix(">").partition("<")  # as in "--seed <int>"
                term = flags + (name if kind in ("str", "list[str]") else _METAVARS.get(kind, kind))
                sections[param.rich_help_panel or "Options"].append((term, text))
        _write(formatter, sections, _TERM_COLUMNS)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        formatter.write_paragraph()
        formatter.write_text(_SOURCES)
        formatter.write(f"\nExample:\n  {self.epilog}")  # unwrapped, so that it can be pasted


class Root(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections = defaultdict(list)
        command: Any
        for name, command in self.commands.items():
            sections[command.rich_help_panel].append((name, command.help))
        _write(formatter, sections, max(map(len, self.commands)))


def _write(formatter: Any, sections: dict[str, list[tuple[str, str]]], columns: int) -> None:
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl([(term.ljust(columns), text) for term, text in rows], columns)

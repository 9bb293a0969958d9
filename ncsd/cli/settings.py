"""Gives a command its shared flags, and lets each flag come from a variable or a file too."""

import json
import tomllib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperGroup, TyperOption

from ncsd import InputError
from ncsd.cli.flags import ARGUMENTS
from ncsd.wording import did_you_mean

_MAX_CONFIG_BYTES = 1 << 20


def with_shared_flags(
    command: Callable[..., None], all_commands: Callable[[], TyperGroup]
) -> Callable[..., None]:
    """Adds ``--config``. A parameter that is a dataclass becomes one flag for each field."""
    declared = signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in declared if is_dataclass(p.annotation)}

    @wraps(command)
    def run(config: Path | None, **values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    def load(context: typer.Context, path: Path | None) -> None:
        if path is not None:
            _load(context, path, all_commands())

    flags = [p for p in declared if p.name not in groups]
    flags += [p for group in groups.values() for p in signature(group).parameters.values()]
    config = typer.Option(None, callback=load, is_eager=True, help="TOML file of settings.")
    flags.append(Parameter("config", Parameter.KEYWORD_ONLY, default=config, annotation=Path))
    flags = [flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in flags]
    run.__signature__ = Signature(flags)  # type: ignore[attr-defined]
    return run


def leaves(command: Any, path: tuple[str, ...] = ()) -> dict[tuple[str, ...], Any]:
    """The commands that run, by the words that name them."""
    if not isinstance(command, TyperGroup):
        return {path: command}
    inner = (leaves(each, (*path, name)) for name, each in command.commands.items())
    return {words: leaf for some in inner for words, leaf in some.items()}


def finish_flags(group: TyperGroup) -> None:
    for command in leaves(group).values():
        for flag, option in _flags(command).items():
            option.envvar = "NCSD_" + flag.upper().replace("-", "_")
            if option.default is False:  # a switch that is off needs no --no- form
                option.secondary_opts = []


def values_of(context: Any) -> dict[str, Any]:
    """A running command's settings, by flag."""
    return {flag: context.params[option.name] for flag, option in _flags(context.command).items()}


def reread(context: typer.Context) -> dict[str, Any]:
    """The settings that the command would have, by flag, if it started now. Raises InputError."""
    arguments = context.meta[ARGUMENTS].copy()
    try:
        return values_of(context.command.make_context(context.info_name, arguments, context.parent))
    except typer.BadParameter as error:
        raise InputError(error.format_message()) from error


def _flags(command: Any) -> dict[str, TyperOption]:
    return {
        max(option.opts, key=len).removeprefix("--"): option
        for option in command.params
        if isinstance(option, TyperOption)
    }


def _load(context: typer.Context, path: Path, all_commands: TyperGroup) -> None:
    """Top-level keys serve each command that has the flag; a ``[command]`` table serves one.

    So ``[target]`` serves each of its commands, and ``[target.add]`` one.
    """
    root, table = context.find_root().command, _parse(path)
    _check_keys(path, table, all_commands, ())
    words = next(words for words, each in leaves(root).items() if each is context.command)
    given: dict[str, Any] = {}
    for word in (*words, ""):
        given |= {key: value for key, value in table.items() if not isinstance(value, dict)}
        table = table[word] if isinstance(table.get(word), dict) else {}
    flags = _flags(context.command)
    defaults: dict[str, Any] = {}
    for key, value in given.items():
        if option := flags.get(key.replace("_", "-")):
            defaults[option.name or key] = _as_typed(path, key, value, option)
    context.default_map = defaults


def _check_keys(path: Path, table: dict[str, Any], command: Any, words: tuple[str, ...]) -> None:
    where, inner = f"[{'.'.join(words)}] " * bool(words), getattr(command, "commands", {})
    tables = [key for key, value in table.items() if isinstance(value, dict)]
    if inner:
        _refuse_unknown(path, f"{where}command", tables, set(inner))
    known = {flag for each in leaves(command).values() for flag in _flags(each)}
    _refuse_unknown(
        path, f"{where}setting", [k for k in table if k not in tables or not inner], known
    )
    for key in tables:
        if not inner:
            raise InputError(f"{path}: {where}'{key}' takes a value or a list, not a table")
        _check_keys(path, table[key], inner[key], (*words, key))


def _as_typed(path: Path, key: str, value: Any, option: TyperOption) -> str | list[str]:
    """The value as it would be typed after the flag, so that it meets the flag's own checks."""
    if option.multiple:
        items = value if isinstance(value, list) else [value]
        return [json.dumps(i, default=str) if isinstance(i, dict) else str(i) for i in items]
    if isinstance(value, list | dict):
        raise InputError(f"{path}: '{key}' takes one value")
    return str(value)


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_CONFIG_BYTES + 1)
        if len(data) > _MAX_CONFIG_BYTES:
            raise InputError(f"{path}: a settings file may have at most 1 MiB")
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8; save the file so") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def _refuse_unknown(path: Path, what: str, keys: list[str], known: set[str]) -> None:
    for key in keys:
        if key.replace("_", "-") not in known:
            raise InputError(f"{path}: unknown {what} '{key}'{did_you_mean(key, known)}")

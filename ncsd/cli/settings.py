"""Gives a command its shared flags, and lets each flag come from a variable or a file too."""

import difflib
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

_MAX_CONFIG_BYTES = 1 << 20


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Adds ``--config``. A parameter that is a dataclass becomes one flag for each field."""
    declared = signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in declared if is_dataclass(p.annotation)}

    @wraps(command)
    def run(config: Path | None, **values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    flags = [p for p in declared if p.name not in groups]
    flags += [p for group in groups.values() for p in signature(group).parameters.values()]
    config = typer.Option(None, callback=_load, is_eager=True, help="TOML file of settings.")
    flags.append(Parameter("config", Parameter.KEYWORD_ONLY, default=config, annotation=Path))
    flags = [flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in flags]
    run.__signature__ = Signature(flags)  # type: ignore[attr-defined]
    return run


def finish_flags(group: TyperGroup) -> None:
    for command in group.commands.values():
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


def _load(context: typer.Context, path: Path | None) -> None:
    """Top-level keys serve each command that has the flag; a ``[command]`` table serves one."""
    if path is None:
        return
    commands = getattr(context.find_root().command, "commands", {})
    document = _parse(path)
    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    shared = {key: value for key, value in document.items() if key not in tables}
    _refuse_unknown(path, "command", list(tables), set(commands))
    _refuse_unknown(
        path, "setting", list(shared), {f for c in commands.values() for f in _flags(c)}
    )
    for name, table in tables.items():
        _refuse_unknown(path, f"[{name}] setting", list(table), set(_flags(commands[name])))

    flags = _flags(context.command)
    defaults: dict[str, Any] = {}
    for key, value in (shared | tables.get(context.info_name or "", {})).items():
        if option := flags.get(key.replace("_", "-")):
            defaults[option.name or key] = _as_typed(path, key, value, option)
    context.default_map = defaults


def _as_typed(path: Path, key: str, value: Any, option: TyperOption) -> str | list[str]:
    """The value as it would be typed after the flag, so that it meets the flag's own checks."""
    if option.multiple:
        return [str(item) for item in (value if isinstance(value, list) else [value])]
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
            close = difflib.get_close_matches(key.lower(), known, n=1)
            hint = f"; did you mean '{close[0]}'?" if close else ""
            raise InputError(f"{path}: unknown {what} '{key}'{hint}")

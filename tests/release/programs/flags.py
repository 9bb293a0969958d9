"""Prints the facts of the commands, their arguments and their flags."""

import json
from unittest import mock

from typer.core import TyperGroup

from ncsd.cli import main
from tests.release.facts import NO_LESS, NO_MORE, PRESENT, SAME


def command_tree():
    """The tree has no public name, so it is caught as ``main`` is about to run it."""
    with mock.patch.object(TyperGroup, "main", autospec=True) as run:
        main()
    return run.call_args.args[0]


def describe(name, command):
    yield name, PRESENT
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    labels = {each: f"argument {index}" for index, each in enumerate(arguments, 1)}
    required = []
    for each in command.params:
        spellings = [labels[each]] if each in labels else each.opts
        if each.required:
            required.append(max(spellings, key=len))
        for spelling in spellings:
            yield from parameter(f"{name} {spelling}", each)
        for negation in each.secondary_opts:
            yield f"{name} {negation}", PRESENT
    yield f"{name} requires", (NO_MORE, required)
    if isinstance(command, TyperGroup):
        context = command.context_class(command)
        for child in command.list_commands(context):
            yield from describe(f"{name} {child}", command.get_command(context, child))


def parameter(name, each):
    yield f"{name} takes values", (SAME, 0 if getattr(each, "is_flag", False) else each.nargs)
    if each.multiple:
        yield f"{name} repeats", PRESENT
    if not each.required:
        yield f"{name} default", (SAME, each.default)
    if variables := each.envvar:
        yield (
            f"{name} variable",
            (NO_LESS, [variables] if isinstance(variables, str) else variables),
        )
    if choices := each.type_descriptor.choices:
        yield f"{name} choices", (NO_LESS, list(choices))


if __name__ == "__main__":
    print(json.dumps(dict(describe("ncsd", command_tree())), default=str))

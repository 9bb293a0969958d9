"""Prints the facts of each ``__all__``, and of the further dotted names in the arguments."""

import importlib
import inspect
import json
import re
import sys
import typing
from pathlib import Path

from pydantic import BaseModel

import ncsd
from tests.release.facts import NO_LESS, NO_MORE, PRESENT, SAME

PROTOCOLS = {"__enter__", "__exit__", "__aenter__", "__aexit__", "__call__", "__iter__", "__len__"}


def exported():
    root = Path(ncsd.__file__).parent
    for file in sorted(root.rglob("__init__.py")):
        package = ".".join(file.parent.relative_to(root.parent).parts)
        for name in getattr(importlib.import_module(package), "__all__", ()):
            yield f"{package}.{name}"


def resolve(dotted):
    module, _, name = dotted.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name, None)
    except ModuleNotFoundError:
        return None


def is_ours(thing):
    return inspect.isclass(thing) and thing.__module__.partition(".")[0] == "ncsd"


def parts(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from parts(argument)


def choices(name, annotation):
    literals = [part for part in parts(annotation) if typing.get_origin(part) is typing.Literal]
    if values := [value for literal in literals for value in typing.get_args(literal)]:
        yield f"{name} values", (NO_LESS, values)


def plain(default):
    """A default as JSON. An object counts by its class, which may gain fields."""
    return json.loads(json.dumps(default, default=lambda other: f"<{type(other).__name__}>"))


def parameters(name, function):
    required = []
    for index, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name}({each.kind.description})", PRESENT
            for options in filter(typing.is_typeddict, parts(each.annotation)):
                for key, annotation in typing.get_type_hints(options).items():
                    yield f"{name}({key}) by keyword", PRESENT
                    yield from choices(f"{name}({key})", annotation)
            continue
        if each.name.startswith("_"):
            continue
        label = f"{name}({each.name})"
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{label} position", (SAME, index)
        if each.kind is not each.POSITIONAL_ONLY:
            yield f"{label} by keyword", PRESENT
        if each.default is each.empty:
            required.append(each.name)
        else:
            yield f"{label} default", (SAME, plain(each.default))
        yield from choices(label, each.annotation)
    yield f"{name} requires", (NO_MORE, required)


class Describer:
    def __init__(self, names):
        self.public = {name: thing for name in names if (thing := resolve(name)) is not None}

    def facts(self):
        for name, thing in self.public.items():
            yield name, PRESENT
            if inspect.isclass(thing):
                yield from self.kind(name, thing)
            elif inspect.isfunction(thing):
                yield from self.function(name, thing, ())
            else:
                yield from choices(name, thing)

    def kind(self, name, kind):
        bases = [base.__name__ for base in kind.__mro__ if not is_ours(base)]
        bases += [other for other, thing in self.public.items() if thing in kind.__mro__]
        yield f"{name} is a", (NO_LESS, bases)
        if issubclass(kind, BaseModel):
            kind.model_rebuild()  # until then it has no signature
        if not issubclass(kind, Exception):
            yield from parameters(name, kind)
        yield from self.members(name, kind, (kind,))

    def function(self, name, function, within):
        yield f"{name} is awaited", (SAME, inspect.iscoroutinefunction(function))
        yield from parameters(name, function)
        yield from self.result(f"{name}()", inspect.signature(function).return_annotation, within)

    def members(self, name, kind, within):
        ours = list(filter(is_ours, reversed(kind.__mro__)))
        fields = {key: hint for base in ours for key, hint in inspect.get_annotations(base).items()}
        source = "".join(map(inspect.getsource, ours))
        assigned = re.findall(r"\bself\.(\w+)(?=[\w., ]*(?::[^=\n]+)? = )", source)
        for key in sorted({*fields, *assigned, *(key for base in ours for key in vars(base))}):
            if (key.startswith("_") and key not in PROTOCOLS) or key == "model_config":
                continue
            label, member = f"{name}.{key}", getattr(kind, key, None)
            yield label, PRESENT
            if inspect.isfunction(member) or inspect.ismethod(member):
                yield from self.function(label, member, within)
            elif isinstance(member, property):
                hint = inspect.signature(member.fget).return_annotation
                yield from self.result(label, hint, within)
            else:
                yield from self.result(label, fields.get(key), within)
                if isinstance(member, int | str):
                    yield f"{label} value", (SAME, member)

    def result(self, name, annotation, within):
        """What users are handed must keep its members, even if its class is private."""
        yield from choices(name, annotation)
        for kind in filter(is_ours, parts(annotation)):
            if kind not in within:
                yield from self.members(name, kind, (*within, kind))


if __name__ == "__main__":
    names = list(exported())
    facts = {f"{name} in __all__": PRESENT for name in names}
    print(json.dumps(facts | dict(Describer(names + sys.argv[1:]).facts())))

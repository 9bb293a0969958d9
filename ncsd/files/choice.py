"""The columns that a user picks, skips, or gives a role."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Self

from ncsd import InputError
from ncsd.files.cells import as_name, quoted
from ncsd.files.headers import plain_header
from ncsd.files.notes import listed

_ROLE = re.compile(r"([a-z]+)\s*=\s*(.*)")
_SPAN = re.compile(r"([0-9]{1,9})(?:(-)([0-9]{1,9})?)?")


@dataclass(frozen=True)
class ColumnChoice:
    """Each item is a header, a pattern such as ``s*``, a number from 1, or a span such as ``2-5``.

    One choice may serve several files. An item to skip, or a role, need only apply to one of them,
    so `refuse_unused` is called after the last.
    """

    keep: tuple[str, ...] = ()
    skip: tuple[str, ...] = ()
    roles: dict[str, str] = field(default_factory=dict)
    find_ids: bool = True
    _used: set[str] = field(default_factory=set)
    _seen: dict[str, None] = field(default_factory=dict)

    @classmethod
    def parse(cls, columns: str | None, skip: str | None) -> Self:
        items = items_of(columns)
        roles = {role[1]: role[2] for item in items if (role := _ROLE.fullmatch(item))}
        return cls(tuple(i for i in items if not _ROLE.fullmatch(i)), items_of(skip), roles)

    def only_roles(self) -> Self:
        """For a command's other files, which the picks and the numbers do not speak of."""
        return replace(self, keep=(), skip=tuple(i for i in self.skip if not _SPAN.fullmatch(i)))

    def picked(self, label: str, header: Sequence[str]) -> list[int]:
        self._used.update(f"+{item}" for item in self.keep)
        found = (at for item in self.keep for at in _required(label, item, header))
        return list(dict.fromkeys(found))

    def skipped(self, header: Sequence[str]) -> set[int]:
        self._seen.update(dict.fromkeys(filter(None, header)))
        found = {item: _columns(item, header) for item in self.skip}
        self._used.update(item for item, columns in found.items() if columns)
        return {at for columns in found.values() for at in columns}

    def given(self, header: Sequence[str], roles: Collection[str]) -> dict[str, list[int]]:
        """The columns of those roles that the user has settled; none if the header lacks one."""
        return {r: _columns(item, header) for r, item in self.roles.items() if r in roles}

    def mark_used(self, roles: Collection[str]) -> None:
        self._used.update(f"{role}=" for role in roles)

    def refuse_unused(self) -> None:
        if roles := [role for role in self.roles if f"{role}=" not in self._used]:
            raise InputError(f"--columns: no column has the role '{roles[0]}' in what was read")
        if any(f"+{item}" not in self._used for item in self.keep):
            raise InputError("--columns: what was read has no columns to pick from")
        if items := [item for item in self.skip if item not in self._used]:
            known = f"; there are {listed(list(self._seen))}" if self._seen else ""
            raise InputError(f"--skip-columns: there is no column {quoted(items[0])}{known}")


def items_of(text: str | None) -> tuple[str, ...]:
    cells = next(csv.reader([" ".join((text or "").splitlines())], skipinitialspace=True), [])
    return tuple(as_name(cell.strip()) for cell in cells if cell.strip())


def no_column(label: str, item: str, header: Sequence[str]) -> InputError:
    known = listed(header) if any(header) else f"{len(header):,} columns and no header"
    return InputError(f"{label} has no column {quoted(item)}: it has {known}")


def _required(label: str, item: str, header: Sequence[str]) -> list[int]:
    if columns := _columns(item, header):
        return columns
    raise no_column(label, item, header)


def _columns(item: str, header: Sequence[str]) -> list[int]:
    """A header as it is written comes first, so a column called ``2`` can be named."""
    names = list(map(as_name, header))
    if exact := [at for at, name in enumerate(names) if name and name == item]:
        return exact
    if span := _SPAN.fullmatch(item):
        first, last = int(span[1]), int(span[3] or (len(names) if span[2] else span[1]))
        return list(range(first - 1, last)) if 1 <= first <= last <= len(names) else []
    pattern = item.casefold().replace("[", "[[]")
    found = [at for at, name in enumerate(names) if name and fnmatchcase(name.casefold(), pattern)]
    if found or not item.isalnum():
        return found
    return [at for at, name in enumerate(names) if plain_header(name) == item.casefold()]
